"""What the quadrature can miss of the data in each cell of a grid, before any norm weighs it."""

from collections import defaultdict

import numpy as np

from ..base import simplex
from ..base.parallel import Array, reduced
from ..fem.assembler import Assembler
from ..fem.discretisation import Discretisation
from ..fem.varying_data import Group, Role, VaryingData, eigenvalue_range
from ..interval.dense_rules import Rule, shortfall
from ..interval.enclosure import MIXED, ROUGH
from ..interval.evaluation import sample
from ..interval.inspection import Findings, inspect
from ..interval.pieces import Pieces
from ..interval.program import Program

# Refinement looks for a bound on the data down to this share of the domain's diameter. A judgement.
_LEAST_SIZE = 1e-7
# In smooth cells, a rule this many degrees higher measures the quadrature's error. A judgement.
_FINER = 4
# A tiny facet with a switch is sampled on a lattice with this many steps.
_LATTICE_STEPS = 32
# Its values count as continuous if they vary by less than this share of the enclosure. A judgement.
_CONTINUOUS = 1e-3
# Errors are cut off here, so that their squares stay finite.
LARGEST_ERROR = 1e100
# Other data to enclose than the equation's, with the assembler that holds their functions.
Data = tuple[VaryingData, Assembler]


class _ByRole(defaultdict[Role, Array]):
    """An array over the cells for each role of the data, which is zero until it is written."""

    def __init__(self, count: int) -> None:
        super().__init__(lambda: np.zeros(count))


class QuadratureBounds:
    """Bounds on the quadrature's errors, over this rank's cells and their boundary facets.

    Attributes:
        integral_errors: By role, the error of the integral.
        l2_squares: By role, the squared L2 norm of what the samples miss. A facet's is divided by
            the cell's height over it, so that both kinds weigh alike.
        diverging: By role, the part of `l2_squares` from cells where the true norm seems infinite.
        least, most: By role, bounds on a rough coefficient; elsewhere infinity and zero. `most`
            is infinite where the coefficient blows up on the cell's boundary.
        unresolved: The cells whose descendants have to be enclosed again.
        not_smooth: The unresolved cells whose data are not smooth even for the present iterate.
        rough: Those in which samples may miss a part of the data.
        unbounded: The cells in which the data might be anything, until they are refined.
        only_sampled: The cells without a bound at any size, in which samples stand in for one.
        has_dirichlet_switch: Whether a conditional switches within a facet with Dirichlet values.
    """

    def __init__(self, cell_count: int) -> None:
        self.integral_errors = _ByRole(cell_count)
        self.l2_squares = _ByRole(cell_count)
        self.diverging = _ByRole(cell_count)
        self.least: dict[Role, Array] = {}
        self.most: dict[Role, Array] = {}
        self.unresolved = np.zeros(cell_count, bool)
        self.not_smooth = np.zeros(cell_count, bool)
        self.rough = np.zeros(cell_count, bool)
        self.unbounded = np.zeros(cell_count, bool)
        self.only_sampled = np.zeros(cell_count, bool)
        self.has_dirichlet_switch = False

    def add(self, group: Group, pieces: Pieces, found: Findings) -> None:
        """Enter what the enclosures of a group of data have found on some cells or facets."""
        cells = pieces.cells
        measures = pieces.measures
        volumes = measures if group.part is None else measures**2 / simplex.volumes(pieces.corners)
        self.unresolved[cells[found.flags != 0]] = True
        self.not_smooth[cells[~np.isin(found.flags, (0, MIXED))]] = True
        self.rough[cells[found.flags & ROUGH != 0]] = True
        self.unbounded[cells[found.unbounded]] = True
        self.only_sampled[cells[found.guessed]] = True
        for role, rows in group.rows.items():
            if role[0] in ("diffusion", "mass"):
                self._add_coefficient(role, rows, cells, found)
                continue
            missed = found.spread[rows]
            if role[0] == "dirichlet":  # a bump's energy does not shrink with its width
                missed = np.maximum(missed, found.peak[rows])
                self.has_dirichlet_switch |= bool(found.is_cut.any())
            diverging = missed * found.diverges[rows]
            np.add.at(self.integral_errors[role], cells, found.mean[rows].sum(axis=0) * measures)
            np.add.at(self.l2_squares[role], cells, _sum_of_squares(missed) * volumes)
            np.add.at(self.diverging[role], cells, _sum_of_squares(diverging) * volumes)

    def _add_coefficient(self, role: Role, rows: list[int], cells: Array, found: Findings) -> None:
        """Enter the range of a diffusion or a mass, whose entries are `rows` of the findings."""
        least, most = eigenvalue_range(found.low[rows], found.high[rows])
        rough = found.flags & ROUGH != 0
        self.least[role] = np.full(len(self.unbounded), np.inf)
        self.most[role] = np.zeros(len(self.unbounded))
        self.least[role][cells] = np.where(rough, least, np.inf)
        self.most[role][cells] = np.where(rough != np.isinf(most), most, 0)


def bound_quadrature(
    discrete: Discretisation, among: Array, degree: int | None = None, data: Data | None = None
) -> QuadratureBounds:
    """Enclose the data in the flagged cells, for the forms' own rules or one of `degree`."""
    varying_data, assembler = data or (discrete.setup.varying_data, discrete.assembler)
    discrete.update_jump_sizes()
    bounds = QuadratureBounds(discrete.grid.cell_count)
    least_size = _LEAST_SIZE * discrete.setup.start.diameter
    for group in varying_data.groups:
        pieces = pieces_of(assembler, group, among)
        if len(pieces.cells):
            rule = Rule(degree or group.degree, discrete.forms.degree)
            found = inspect(varying_data.program, group.outputs, pieces, rule, least_size)
            if any(name == "dirichlet" for name, _ in group.rows):
                _sample_switches(varying_data.program, group, pieces, found, least_size)
            bounds.add(group, pieces, found)
    return bounds


def smooth_integral_errors(
    discrete: Discretisation, among: Array, data: Data | None = None
) -> dict[Role, Array]:
    """The errors of the loads' and the goal's integrals in smooth cells, by a finer rule."""
    varying_data, assembler = data or (discrete.setup.varying_data, discrete.assembler)
    discrete.update_jump_sizes()
    errors = _ByRole(discrete.grid.cell_count)
    for group in varying_data.groups:
        pieces = pieces_of(assembler, group, among)
        rule = Rule(group.degree, discrete.forms.degree)
        for role, rows in group.rows.items():
            if len(pieces.cells) and role[0].endswith(("load", "goal")):
                outputs = [group.outputs[row] for row in rows]
                mean = shortfall(varying_data.program, outputs, pieces, rule, _FINER).mean
                np.add.at(errors[role], pieces.cells, mean.sum(axis=0) * pieces.measures)
    return errors


def net_load_errors(discrete: Discretisation) -> Array:
    """By component, a bound on the quadrature's error in the sum of all loads."""
    each = range(discrete.setup.equation.components)
    bounds = bound_quadrature(discrete, np.ones(discrete.grid.cell_count, bool))
    smooth = smooth_integral_errors(discrete, ~bounds.not_smooth)
    sums = np.array([(bounds.integral_errors["load", i] + smooth["load", i]).sum() for i in each])
    return reduced(discrete.comm, sums + (np.inf if bounds.unbounded.any() else 0))


def pieces_of(assembler: Assembler, group: Group, among: Array) -> Pieces:
    """The flagged cells, or for boundary data their facets on the group's part."""
    if group.part is None:
        return assembler.pieces(np.flatnonzero(among))
    facets = assembler.facets_of(group.part)
    return facets[among[facets.cells]]


def _sample_switches(
    program: Program, group: Group, pieces: Pieces, found: Findings, least_size: float
) -> None:
    """Let samples decide whether the Dirichlet values jump on tiny facets; changes `found`.

    Where several tests switch in one point, the enclosure never narrows, continuous or not.
    """
    tiny = np.flatnonzero(found.is_cut & (simplex.diameters(pieces.points) < least_size))
    if len(tiny):
        points = simplex.lattice_points(pieces.shape[0] - 1, _LATTICE_STEPS)
        changes = np.ptp(sample(program, group.outputs, pieces[tiny], points), axis=1)
        seems_continuous = changes.max(axis=0) < _CONTINUOUS * found.peak[:, tiny].max(axis=0)
        tiny = tiny[seems_continuous]
        changes = changes[:, seems_continuous]
        found.spread[:, tiny] = changes
        found.peak[:, tiny] = changes
        found.guessed[tiny] = True


def _sum_of_squares(errors: Array) -> Array:
    return np.square(np.minimum(errors, LARGEST_ERROR)).sum(axis=0)
