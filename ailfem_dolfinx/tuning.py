"""The constants that only steer speed. No verdict and no bound rests on them.

Each section names the part of `make benchmark PARTS=...` that shows its effect. Values marked as a
judgement have not been swept. Tables are by space dimension, unless they say otherwise.
"""

import math

# --- The default marking (parts `l_shape`, `harder` and `auto`) ---

# Falling short of a limit costs a whole level, so a plan takes this factor more cells.
PLAN_SAFETY = {1: 1.3, 2: 1.2, 3: 1.12}
# The same factor on the cells at which a run would reach `max_dofs`.
BUDGET_SAFETY = 1.08
# A refinement's closure multiplies its new cells by this, until a run has measured its own factor.
FIRST_CLOSURE = {1: 1.0, 2: 1.3, 3: 1.8}
MOST_CLOSURE = 4.0
# The digits that a level gains, over those that were forecast: at first and at most; and at least.
FIRST_SUCCESS = {1: 1.0, 2: 1.0, 3: 1.25}
LEAST_SUCCESS = 0.25
# A forecast's miss is a lesson for the next one only once the relative estimator is below this.
RESOLVED_ACCURACY = 0.03
# Indicators foresee no more halvings than this, unless their cell has a known singularity.
MOST_DEPTH = {1: 4, 2: 2, 3: 1}
# Other cells are refined only until they hold this many times what that limit holds back.
BESIDE_HELD_BACK = 3.0
# The most that a level's cost grows; and the growth of the mesh on each of the last levels.
MOST_GROWTH = 8.0
LAST_GROWTH = 4.0
# The least growth on the way to a far limit; and the least that is worth a level at all.
LEAST_STEP = 1.5
LEAST_GROWTH = 1.15
# Singular vertices are graded while the mesh is small: up to this many octaves ahead of the rest.
OCTAVES_AHEAD = 14
# Up to this degree, refinement takes a quarter to a half of the time. From this many cells on,
LOW_DEGREE = 2
MANY_CELLS = 500
# forecasts are then good enough for this smaller safety factor,
LOW_DEGREE_SAFETY = 1.08
# and another pass over the mesh is made only for cells that would keep this share of eta^2.
SHARE_WORTH_A_PASS = 0.05
# A mesh may come out this much larger than its plan (a judgement).
BEYOND_PLAN = 1.25
# A mesh that exceeds `max_dofs` by this factor is made again, if it has at least these unknowns,
MOST_OVERSHOOT = 1.3
LEAST_DOFS_TO_REPLAN = 10_000
# and at most this often.
MOST_PLANS = 4
# The forecast of the guaranteed bound is raised by this factor, so that a level seldom falls short.
BOUND_SAFETY = 1.05
# While a level cannot be trusted, the next one is planned to cut the estimator by this factor.
GAIN_WHILE_IN_DOUBT = 3.0
# Steep grading adds many cells, but a level's estimator is not expected to fall below this share.
LEAST_EXPECTED_SHARE = 1e-3
# With a goal and `theta`, a kind of error is marked for unless the other has this share.
DOMINANT_SHARE = 0.8
# Among several tolerances, one gets no cells while its error is below this share (a judgement).
SHARE_WORTH_REFINING = 0.7

# --- The forecast of cost and gain (parts `auto`, `auto_3d` and `every_rtol`) ---

# The cells that a halving at a singular vertex adds for each cell there; and along an edge.
CELLS_PER_LAYER = {1: 1.0, 2: 2.0, 3: 8.0}
CELLS_PER_EDGE_CELL = 3.0
# The most halvings of one level at a singular vertex, and along a singular edge.
MOST_LAYERS = 30
MOST_ALONG_EDGES = 4
# The octaves of eta^2 that a smooth indicator gains with each higher degree.
OCTAVES_PER_DEGREE = 5.4
# At a singularity, doubling the degree gains as much as this many halvings.
HALVINGS_PER_DOUBLED_DEGREE = 1.5
# In microseconds: what a level costs however small it is, and what a new degree's forms do.
COST_PER_LEVEL = 5e3
COST_PER_NEW_DEGREE = 1e4
# A higher degree leaves more room for a wrong forecast, so it may cost this factor more.
DEGREE_TIE = 1.25


def cost_per_cell(dimension: int, degree: int) -> float:
    """A level's microseconds for each cell, fitted to measured levels. Only the ratios matter."""
    nodes = math.comb(degree + dimension, degree)
    return 5 + 0.055 * nodes**2 if dimension == 3 else 4 + 0.35 * nodes + 0.025 * nodes**2


# --- Finding singularities (parts `auto` and `every_rtol`) ---

# The indicators show a singularity if they exceed those around by this factor.
SINGULARITY_EVIDENCE = {2: 4.0, 3: 2.0}
# A mesh with fewer cells cannot show that.
CELLS_TO_SHOW_A_PEAK = 50
# The share of a singular cell's eta^2 that stays in its outer part when it is graded.
BESIDE_PEAK = 0.01
# Two materials meet where the diffusion jumps by this factor, and the jump explains this share of
# its variance around a ridge.
MATERIAL_CONTRAST = 1.5
MATERIAL_DISTINCTNESS = 0.9
# In shares of a straight angle, less than this is no bend; between curved cells, than the second.
LEAST_BEND = 0.02
LEAST_CURVED_BEND = 0.3

# --- The choice of the degree (part `every_rtol`) ---

# The digits of relative accuracy from which each higher degree can pay, from races of fixed ones.
DIGITS_FOR_DEGREE = {
    1: {3: 0.0, 4: 1.5, 6: 2.5, 8: 4.5},
    2: {3: 0.7, 4: 1.5, 5: 2.3, 6: 3.2, 7: 4.2, 8: 5.2},
    3: {3: 0.8, 4: 1.8, 5: 2.8, 6: 3.8},
}
# The highest degree to start with, and the most unknowns that it may give the start mesh.
HIGHEST_FIRST_DEGREE = {1: 4, 2: 4, 3: 3}
MOST_FIRST_DOFS = 20_000
# The highest with quantities, which solve in the next degree too (part `quantities`).
FIRST_DEGREE_FOR_QUANTITIES = {1: 4, 2: 4, 3: 2}
# A run for quantities may go on to degree 3 if `eta` has to fall by this factor. In space that is a
# far smaller step than a refinement.
GAIN_FOR_CUBIC_QUANTITIES = {1: math.inf, 2: math.inf, 3: 1.2}
# On so few triangles any degree is cheap, and the first level may well be the last.
FEW_CELLS = 50
# A higher degree pays only if the estimator still has to fall by this factor,
GAIN_FOR_NEW_DEGREE = 3
# and if rough data or a free boundary make up at most this share of its square.
MOST_ROUGH_SHARE = 0.3
# Below this `rtol` the smooth part of a solution with a free boundary is worth degree 3.
RTOL_FOR_CUBIC_DEAD_CORE = 3e-5
# The estimator over the guaranteed bound: as is typical, and when the bound is first tried.
ESTIMATOR_OVER_BOUND = 7
FIRST_TRY_OF_BOUND = 10.0

# --- Layers (part `layers`) ---

# A cell is sliced if it is this many times as thick as a layer, and this many for each degree.
LEAST_LAYER_RATIO = 8.0
LAYER_RATIO_PER_DEGREE = 4.0
# On few triangles, `"auto"` starts with this degree if that needs no slices.
DEGREE_FOR_WIDE_LAYERS = 6
# A first profile: its first cut for each degree, in widths; and each slab's end over its start.
FIRST_CUT_PER_DEGREE = 0.35
SLAB_RATIO = 3.0
# Its relative estimator is the first number over the second to the power of the degree.
LAYER_ESTIMATOR = 5.0
LAYER_GAIN_PER_DEGREE = 4.0
# For other accuracies, each of its slabs is divided by a factor in this range.
FIRST_FINENESS = (0.8, 2.0)
# The relative estimator that it aims at, if the tolerances give none; and if room is short.
FIRST_LAYER_ACCURACY = 0.02
ROUGH_LAYER_ACCURACY = 0.3
# The most unknowns that slices may give the first level.
MOST_FIRST_SLICED = 200_000
# A ridge's share of the squared estimator, if the layer were as thick as the cells.
RIDGE_SHARE = 0.2
# A ridge is sliced once its jumps reach this share of the squared error that is aimed at.
RIDGE_WORTH_SLICING = 0.1
# What is aimed at counts as at least this share of the present squared error.
SHARE_IN_SIGHT = 0.003
# Layers are left alone if they hold less than this share of that error.
NEGLIGIBLE_LAYER = 0.01
# If new layers hold this share of the present error, nothing else is refined with them.
URGENT_LAYER = 0.3
# A plan aims this factor below the tolerance.
LAYER_SAFETY = 1.25
# The most pieces into which a level divides a slab; and the least addition that moves the cuts.
MOST_PIECES = 4.0
LEAST_ADDED_SLABS = 0.02
# The error beyond the last cut falls with this power of one more than the added cuts.
TAIL_POWER = 8.0
# This share of the last slab's error counts as lying there.
LAST_SLAB_IN_TAIL = 0.3
# Refining the base grid is local, and costs as if it divided this share of the cells.
BASE_SHARE_REFINED = 0.5
# With a marking strategy, a marked cell is refined in each direction with this share of its error.
MARKED_DIRECTION = 0.25
# Thinner slabs have not helped if the estimator has kept this share.
STALLED = 0.85
# In a slice, the bound's flux cannot balance the load's highest degree. So it gets this many more.
EXTRA_FLUX_DEGREE_IN_SLICES = {1: 0, 2: 2, 3: 0}

# --- Planning for `time_limit` (judgements; `tests/test_safeguards.py` simulates the clock) ---

# A level's time goes with this power of its size, since linear iterations rise a little.
TIME_POWER = 1.15
# The share of the remaining time that a level is planned to take.
USABLE_TIME = 0.9
# A small level's time is overhead, so no more than these seconds count for each unknown.
MOST_SECONDS_PER_UNKNOWN = 5e-4
# The seconds that a new degree's forms take to compile, unless the run has seen more.
SECONDS_TO_COMPILE = {1: 2.0, 2: 4.0, 3: 10.0}
# With this many times that left, compiling does not matter (a judgement).
AMPLE_TIME = 10

# --- The nonlinear iteration and its checks (parts `harder` and `extras`) ---

# A matrix is kept while a full step shrinks the next update to this share.
FAST_CONTRACTION = 0.1
# If a refinement is expected to shrink the estimator to this share, even a weak skew part would
# cost several steps, so the iteration starts with the Jacobian.
GAIN_FOR_JACOBIAN = 0.01
# The corrections of a dual solution that are tried before the adjoint is assembled.
DUAL_STEPS_WITH_PRIMAL_MATRIX = 3
# On fewer cells than this, it is cheap to measure the quadrature error of all smooth ones again,
CELLS_CHEAP_TO_MEASURE = 3000
# down to this share of what is negligible, which spares the larger meshes that follow.
MEASURING_FORESIGHT = 1e-4

# --- The linear solver (parts `iterations` and `extras`) ---

# A matrix with so few rows is factorised, so multigrid keeps no mesh below it.
COARSEST_SIZE = 1500
# Beyond this size a start mesh is too large to factorise on every rank, and is left to GAMG.
LARGEST_COARSE_FACTORISATION = 4 * COARSEST_SIZE
# Each mesh that multigrid keeps is this much larger than the one below, so a cycle is linear.
LEAST_MULTIGRID_GROWTH = 2.0
# The most unknowns for which a factorisation stands in for a failing multigrid. Up to there it is
# also faster than the patch smoother.
LARGEST_FACTORISED = {1: 10**7, 2: 3 * 10**6, 3: 2 * 10**5}
# The iterations after which the next preconditioner takes over from Gauss-Seidel: with the tangent,
# and in the plane with the Jacobian.
CG_BEFORE_FALLBACK = 80
GMRES_BEFORE_FACTORISING = 30
GMRES_RESTART = 60
# Gauss-Seidel fails on cells whose distortion exceeds what is tolerated by this factor,
DISTORTION_BEYOND_MULTIGRID = 2.5
# so factors or patches take over if more than this share of the cells do.
SHARE_FOR_DIRECT_SOLVER = 0.1
# The nodes that the patch smoother solves for at once, without the overlap.
NODES_PER_PATCH = 600
# With fewer inner nodes for each outer one of a cell, static condensation does not pay.
LEAST_INNER_SHARE = 0.1

# --- Compiling (part `first_wait`) ---

# FFCx writes code about as fast as this many compilers take it.
MOST_COMPILERS = 3

# --- Load balance (parts `speed_up` and `balance`) ---

# Cells move if the fullest rank would have this many times the mean, and the mean is this large.
TOLERATED_IMBALANCE = 1.08
FEWEST_CELLS_PER_RANK = 100
# A cut may miss its target by this share of the weight that it divides.
CUT_TOLERANCE = 0.002

# --- Chunks of work that fit the processor's cache (part `growth`) ---

# Numbers in a chunk: of a kernel's samples, of the curved map, and of the transfer.
SAMPLES_PER_CHUNK = 2**18
MAP_VALUES_PER_CHUNK = 2**17
TRANSFER_VALUES_PER_CHUNK = 2**15
# Cells or facets that are enclosed or sampled in NumPy at once.
PIECES_PER_CHUNK = 2**14
# Sample points that are evaluated at once.
POINTS_PER_CHUNK = 2**16
# An expression's nodes times the pieces that are enclosed at once; and the fewest such pieces.
ENCLOSURES_PER_CHUNK = 2**20
FEWEST_PIECES_PER_CHUNK = 64
# The parts around point sources that are integrated at once.
SOURCE_PARTS_PER_CHUNK = 200
# The most entries of a table of basis products. That of a high degree in 3D would not fit memory.
LARGEST_TABLE = 2**22

# --- The error bars of the command's `[report]`, in unknowns of one solve ---

# They may cost this much, which takes a second or two, or this share of all levels' unknowns.
BARS_FREE_DOFS = 70_000
BARS_SHARE_OF_RUN = 0.25
# What they cost on the smallest mesh; and so many numbers cost as much as their common solve.
BARS_OVERHEAD_DOFS = 500
DUALS_PER_SOLVE = 4
# From this many unknowns, a Jacobian by a cheap quadrature saves more than its compilation costs.
LEAST_DOFS_FOR_ROUGH_JACOBIAN = 30_000

# Runs in time.

# By dimension, up to this many rows a matrix that serves a whole step is factorised,
LARGEST_REUSED = {1: 10**7, 2: 200_000, 3: 8_000}
# and up to this many, over the square of the number of ranks, whole on each rank.
LARGEST_REDUNDANT = {1: 10**7, 2: 100_000, 3: 3_000}
# The shares of the tolerance for the scout's error in one step, and for its error in a cell.
STEP_SHARE = 0.3
CELL_SHARE = 0.6
# A new mesh aims at this share of what a cell may have, so that it lasts for some steps.
MESH_RESERVE = 0.25
# A mesh is coarsened once it has this many times the cells that it needs, and so many more.
SURPLUS_OF_CELLS = 1.6
FEWEST_SPARED_CELLS = 40
# The coarser mesh is used if it has less than this share of the cells.
WORTHWHILE_COARSENING = 0.85
# What a coarsening has shown of the cells that a mesh needs fades by this share in each step.
FADING_OF_OVERHEAD = 0.03
# The first step after a start or a switch, as a share of the time until the next result.
FIRST_STEP = 5e-3
# A step grows by at least this factor, since a new length needs a new matrix; and at most by that.
LEAST_STEP_GROWTH = 1.3
MOST_STEP_GROWTH = 10
# After a start or a switch, errors may decay for this share of the time to the next result.
START_UP = 0.5
# Quantities are recorded at every step, so with them that share is smaller.
START_UP_WITH_QUANTITIES = 0.1
# A run that has missed its tolerance is repeated with the aim of this share of it.
AIM_OF_REPEAT = 0.6
# This share of the span that a rough first run finds serves as the scale until it is reached.
TRUST_IN_PILOT = 0.6
# The data are enclosed in space anew after this many steps.
STEPS_PER_ENCLOSURE = 10
# degree="auto" keeps the start mesh below so many unknowns, times the squared digits of rtol.
START_DOFS = 4000
