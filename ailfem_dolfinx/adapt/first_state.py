"""Where a run starts: from a formula, from the default, or from an earlier solution."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..base import simplex
from ..base.errors import ProblemError
from ..base.parallel import Array, anywhere, largest, reduced, total
from ..fem.assembler import Assembler
from ..fem.discretisation import Discretisation
from ..fem.setup import Setup
from ..jit.kernel import Kernel
from ..mesh.grid import Grid, cell_values, degree_of, from_cell_values, with_degree
from ..mesh.layers.base_grid import BaseGrid
from ..mesh.layers.slicing import Sliced
from ..mesh.plan import Plan
from ..mesh.recoding import recoded
from ..mesh.refine import refine
from ..mesh.state import State
from ..result.fields import Fields, holder_of
from ..result.solution import Solution, snapshot_of
from .continuation import continued

# The start mesh is refined until it holds `initial` to this relative error in L2 (a judgement),
_MISFIT_OF_INITIAL = 0.05
# or has this many unknowns, which take about a second.
_MOST_DOFS_FOR_INITIAL = 20_000


def first_state(
    setup: Setup, initial: Fields | None, sliced: Callable[[State], State] = lambda state: state
) -> State:
    """The first mesh and iterates, in which `sliced` may cut layers.

    An earlier solution is copied, never changed.
    """
    forms = setup.forms
    count = 2 if setup.equation.goal else 1
    earlier = State(setup.start.grid, ()) if initial is None else _inherited(setup, initial)
    grid = earlier.grid
    functions = [with_degree(grid, f, forms.degree) for f in earlier.functions[:count]]
    while len(functions) < count:
        functions.append(fem.Function(grid.space(forms.degree, forms.shape)))
    state = State(grid, tuple(functions), earlier.hierarchy, layering=earlier.layering)
    if initial is not None:
        return sliced(state)
    if setup.equation.initial is not None and not setup.equation.traits.monotone:
        state = _resolving_initial(setup, state)
    state = start_on(setup, state)
    layered = sliced(state)
    if layered is not state:
        setup = setup.with_degree(degree_of(layered.u))
        state = start_on(setup, layered)
    return with_coupling(setup, state, has_failed=False)


def with_coupling(setup: Setup, state: State, has_failed: bool) -> State:
    """The default start, carried towards the solution if there are terms in the gradient."""
    equation = setup.equation
    is_default = equation.initial is None and equation.stated.has_coupling
    return continued(setup, state, has_failed) if is_default else state


def start_on(setup: Setup, state: State) -> State:
    """Set a state's iterates to the formula for `initial`, or to the default."""
    equation = setup.equation
    for function in state.functions:
        function.x.array[:] = 0
    if equation.initial is not None:
        _interpolate_initial(setup, state)
    elif equation.start_values is not None:
        state.u.x.array.reshape(-1, equation.components)[:] = equation.start_values
    state.u.x.array[:] = np.clip(state.u.x.array, *equation.traits.ends)
    if equation.initial is None and equation.start_values is None and equation.has_boundary_values:
        if equation.range is not None or not equation.is_monotone:
            _fill_with_boundary_values(Discretisation(setup, state), always=True)
        elif equation.has_energy:
            _fill_with_boundary_values(Discretisation(setup, state), always=False)
    return replace(state, regularisation_width=0.0)


def _sampled_initial(setup: Setup, state: State, points: Array) -> Array:
    grid = state.grid
    assembler = Assembler(grid, setup.start.coefficients(grid), [])
    kernel = Kernel(grid.comm, setup.equation.initial, points)
    values = assembler.sample(kernel, np.arange(grid.cell_count))
    if anywhere(grid.comm, ~np.isfinite(values)):
        raise ProblemError("initial is not finite everywhere. Check its formula.")
    return values


def _interpolate_initial(setup: Setup, state: State) -> None:
    nodes = simplex.lagrange(state.grid.dimension, setup.forms.degree).basix_element.points
    values = _sampled_initial(setup, state, np.array(nodes))
    state.u.x.array[:] = from_cell_values(state.u.function_space, values).x.array


def _resolving_initial(setup: Setup, state: State) -> State:
    """Refine until the mesh holds the pattern of `initial`, which chooses among the solutions."""
    points, weights = simplex.quadrature(state.grid.dimension, 2 * setup.forms.degree + 6)
    basis = simplex.basis_values(setup.forms.degree, points)
    while state.dofs < _MOST_DOFS_FOR_INITIAL:
        _interpolate_initial(setup, state)
        values = _sampled_initial(setup, state, points)
        comm = state.grid.comm
        volumes = simplex.volumes(state.grid.corners())
        # An offset, as of temperatures in kelvin, is no part of the pattern.
        offset = np.clip(0, -largest(comm, -values), largest(comm, values))
        misfits, sizes = (
            volumes * (np.square(part).sum(axis=2) @ weights)
            for part in (values - basis @ cell_values(state.u), values - offset)
        )
        rounding = (1e-12 * offset) ** 2 * total(comm, volumes)
        if total(comm, misfits) <= _MISFIT_OF_INITIAL**2 * total(comm, sizes) + rounding:
            break
        plan = Plan.once(misfits >= largest(comm, misfits) / 10)
        if (finer := refine(state, plan, setup.equation.fixed_codes)) is None:
            break
        state = finer
    return state


def _fill_with_boundary_values(discrete: Discretisation, always: bool) -> None:
    """Fill the interior with the boundary values' mean: always, or if that lowers the energy.

    A drop to zero undershoots between the nodes, where a term like `u^1.5` is undefined.
    """
    discrete.impose_boundary_values()
    dropping = discrete.values(discrete.u).copy()
    nodal = dropping.reshape(-1, discrete.space.dofmap.bs)
    fixed = discrete.is_fixed[: len(nodal)]
    sums, counts = reduced(discrete.comm, [(nodal * fixed).sum(axis=0), fixed.sum(axis=0)])
    filled = np.where(fixed | (counts == 0), nodal, sums / np.maximum(counts, 1)).ravel()
    energies = (discrete.energy_change(np.zeros_like(u), u) for u in (filled, dropping))
    if always or next(energies) < next(energies):
        discrete.assign(discrete.u, filled)


def require_same_start(setup: Setup, initial: Fields) -> None:
    """Refuse an earlier solution on another start mesh, or with other components."""
    geometry = holder_of(initial).geometry
    state = holder_of(initial).state
    if not geometry.fingerprint:
        raise ProblemError(
            "initial was saved without its start mesh, by an earlier release. Load that run's "
            "checkpoint instead, or leave initial out."
        )
    if (
        geometry.fingerprint[0] != setup.start.fingerprint[0]
        or geometry.comm.size != setup.start.comm.size
    ):
        raise ProblemError(
            "initial comes from another start mesh. Build both problems on the same domain."
        )
    if state.u.ufl_shape != setup.forms.shape:
        raise ProblemError("initial has another number of components. Leave it out.")


def _inherited(setup: Setup, initial: Fields) -> State:
    require_same_start(setup, initial)
    geometry = holder_of(initial).geometry
    state = holder_of(initial).state
    fixed = []
    if isinstance(initial, Solution) and (state.hierarchy or state.layering):
        fixed = snapshot_of(initial).setup.equation.fixed_codes
    has_same_tags = geometry.fingerprint == setup.start.fingerprint
    if has_same_tags and set(fixed) == set(setup.equation.fixed_codes):
        return state
    state = replace(state, hierarchy=(), layering=state.layering and state.layering.unheld())
    return state if has_same_tags else _retagged(setup, state)


def _retagged(setup: Setup, state: State) -> State:
    """A state on the same start cells, with the facet codes of this problem's tags."""
    start = setup.start

    def with_codes(grid: Grid) -> Grid:
        corners, codes = (
            start.inherited(start.stored(values), grid)
            for values in (start.grid.corners(), start.grid.facet_codes)
        )
        return recoded(grid, corners, codes)

    if state.layering is None:
        return replace(state, grid=with_codes(state.grid))
    base = BaseGrid.of(state)
    grid = with_codes(base.grid)
    sliced = Sliced(grid, base.layers, start.is_curved(grid))
    cells = np.arange(grid.cell_count)
    return sliced.state(state, base, cells, setup.equation.fixed_codes, degree_of(state.u))
