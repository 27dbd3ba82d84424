"""Finds the pieces of the mesh without Dirichlet values, and checks what fixes `u` there."""

import numpy as np
import ufl

from ..base import simplex
from ..base.connectivity import least_connected
from ..base.errors import ProblemError
from ..base.parallel import Array, anywhere, largest
from ..base.ufl_internals import Expr
from ..fem.assembler import Assembler
from ..fem.contact import sampled_conductances
from ..fem.null_space import FreePieces
from ..fem.start_mesh import StartMesh
from ..forms.calculus import depends_on, derivative, is_zero
from ..forms.equation import Equation, size
from ..forms.weak import Forms, Support
from ..jit.kernel import Kernel
from ..mesh.nodes import Nodes

# A reaction fixes the constant if its slope is not zero at one of these values of `u`. A judgement.
_TRIAL_VALUES = (0.0, 1e-3, -1e-3, 1.0, -1.0, 1e3, -1e3, 1e9, -1e9)
# A term vanishes in a cell if it does at the points of a rule of this degree. A judgement.
_SAMPLE_DEGREE = 6
# This stands for a diffusion of `u` that has no positive value yet. A judgement.
_FALLBACK_DIFFUSION = 1e-6
# A joint connects its sides if it conducts at a point of a rule of this degree. A judgement.
_CONTACT_DEGREE = 6
# Pairs of nodes across a joint, as two rows; or the flags of a conductor's nodes.
Link = Array


def find_free_pieces(
    equation: Equation, start: StartMesh, assembler: Assembler
) -> FreePieces | None:
    """The connected pieces of the mesh without Dirichlet values, if there are any.

    Raises:
        ProblemError: If nothing at all fixes the constant on one.
    """
    grid = assembler.grid
    nodes = grid.nodes(1)
    links = _links(equation, assembler)
    flood = _Flood(nodes, [link for own in links for link in own])
    fixed = [nodes.touching(grid.sides(codes)) for codes in equation.fixed_codes_of]
    is_uniform = all(codes == equation.fixed_codes for codes in equation.fixed_codes_of)
    for i, capacity in enumerate(equation.stated.capacity):  # in time, it holds the constant too
        fixed[i] |= _vertices_where(equation, assembler, _at_trial_values(equation, capacity))
        is_uniform = False
    held = [flood(fixed[0])] * len(fixed) if is_uniform else [*map(flood, fixed)]
    reached = np.logical_and.reduce(held)
    numbers = nodes.global_numbers
    is_free = []
    piece = np.full(nodes.count, -1)
    count = 0
    while (seed := largest(grid.comm, numbers[~reached])) >= 0:
        members = flood(numbers == seed)
        piece[members] = count
        reached = reached | members
        is_free.append([not anywhere(grid.comm, members & flags) for flags in held])
        count += 1
    if equation.imbalance:
        _require_one_free_constant(equation, count)
    floats = bool(equation.imbalance)
    if not floats and (count > 0 or any(links)):
        floods = [_Flood(nodes, own) if any(links) else flood for own in links]
        floats = _is_floating(equation, assembler, fixed, floods)
    if count == 0:
        return None
    piece[piece < 0] = count  # the number for vertices in no free piece
    by_cell = piece[grid.nodes(1).by_cell[:, 0]]
    support = Support(
        per_diffusion=start.diameter**-2,
        floats=floats,
        least_diffusion=_least_diffusion(equation, assembler),
    )
    return FreePieces(count, start.stored(by_cell), support, np.array(is_free))


def _least_diffusion(equation: Equation, assembler: Assembler) -> float:
    """The least size of the diffusion at the centre of any cell."""
    grid = assembler.grid
    sizes = ufl.as_vector([size(a) for a in equation.typical_diffusion()])
    centre, _ = simplex.quadrature(grid.dimension, 0)
    samples = assembler.sample(Kernel(grid.comm, sizes, centre), np.arange(grid.cell_count))
    least = -largest(grid.comm, -samples)
    if equation.stated.has_diffusion_of_u and not 0 < least < np.inf:
        return _FALLBACK_DIFFUSION  # the iteration starts elsewhere
    return least


def _require_one_free_constant(equation: Equation, pieces: int) -> None:
    """Refuse a `mean` unless the problem leaves exactly one constant free."""
    terms = [*equation.stated.reaction, *(t for part in equation.parts for t in part.robin)]
    holders = {
        "a dirichlet value": any(equation.fixed_codes_of),
        "the mass": equation.stated.has_mass,
        "a reaction or robin term": any(depends_on(term, equation.unknown) for term in terms),
    }
    for holder, is_present in holders.items():
        if is_present:
            raise ProblemError(
                f"mean is for pure Neumann problems, but {holder} fixes the constant already. "
                "Remove one of the two."
            )
    if pieces > 1:
        raise ProblemError(
            f"mean fixes one constant, but the domain has {pieces} separate pieces. Solve on each "
            "piece alone."
        )
    if equation.stated.has_convection or equation.stated.has_coupling or equation.range is not None:
        raise ProblemError(
            "mean does not combine with convection or u_range, or with terms in the gradient. Give "
            "a dirichlet value on some part instead."
        )


def _is_floating(
    equation: Equation, assembler: Assembler, fixed: list[Array], floods: list["_Flood"]
) -> bool:
    """Whether `|||.|||` is only a seminorm, so that a constant rests on nonlinear terms."""
    grid = assembler.grid
    floating = False
    for i, (symbol, flood) in enumerate(zip(equation.unknown, floods, strict=True)):
        anchors = fixed[i] | _vertices_where(equation, assembler, [equation.stated.mass[i]])
        floating |= anywhere(grid.comm, ~flood(anchors))
        reaction = equation.stated.reaction[i]
        # Within u_range a constant reaction holds the constant too, since it stops at an end.
        holder = derivative(reaction, symbol) if equation.range is None else reaction
        slopes = _at_trial_values(equation, holder)
        robin = [c for p in equation.parts if depends_on(p.robin[i], [symbol]) for c in p.codes]
        anchors |= _vertices_where(equation, assembler, slopes)
        anchors |= grid.nodes(1).touching(grid.sides(robin))
        if anywhere(grid.comm, ~flood(anchors)):
            which = (
                f"the constant of component {i}" if len(fixed) > 1 else "the solution's constant"
            )
            first = "a capacity" if equation.stated.capacity else "its mean, such as mean=0"
            raise ProblemError(
                "This is a pure Neumann problem: on the domain, or on a separate piece of it, "
                f"nothing fixes {which}. Give {first}, or add a "
                "dirichlet value, a robin condition, a mass or a reaction."
            )
    return floating


def _at_trial_values(equation: Equation, term: Expr) -> list[Expr]:
    constant = equation.symbols.constant
    return [equation.at(term, [constant(value)] * equation.components) for value in _TRIAL_VALUES]


def _vertices_where(equation: Equation, assembler: Assembler, terms: list[Expr]) -> Array:
    """The vertices of the cells in which any term is somewhere not zero."""
    grid = assembler.grid
    flags = np.zeros(grid.nodes(1).count, bool)
    terms = [ufl.as_ufl(term) for term in terms if not is_zero(term)]
    if any(isinstance(term, ufl.classes.ScalarValue) for term in terms):
        return ~flags  # a plain number has no mesh to be compiled for
    if terms:
        points, _ = simplex.quadrature(grid.dimension, _SAMPLE_DEGREE)
        kernel = Kernel(grid.comm, ufl.as_vector(terms), points)
        for chunk in assembler.chunks(len(points) * len(terms)):
            active = assembler.sample(kernel, np.arange(chunk.start, chunk.stop)).any(axis=(1, 2))
            flags[grid.nodes(1).by_cell[chunk][active]] = True
    return flags


def _links(equation: Equation, assembler: Assembler) -> list[list[Link]]:
    """For each component, what connects the nodes of the linear functions beside the cells."""
    grid = assembler.grid
    nodes = grid.nodes(1)
    links: list[list[Link]] = [[] for _ in equation.unknown]
    if equation.joints:
        kernels = Forms(equation, 1).conductances(_CONTACT_DEGREE)
        conducts = sampled_conductances(assembler, kernels).any(axis=1)
        assert nodes.twins is not None
        pairs = np.array([nodes.on_sides(grid.joints)[1], nodes.twins])
        for own, flags in zip(links, conducts.T, strict=True):
            own.append(pairs[:, flags].reshape(2, -1))
    for _, component, codes in equation.conductors.values():
        links[component].append(nodes.touching(grid.sides(codes)))
    return links


class _Flood:
    """Spreads flags on nodes over the connected pieces that hold them."""

    def __init__(self, nodes: Nodes, links: list[Link]) -> None:
        self._nodes = nodes
        self._conductors = [link for link in links if link.ndim == 1]
        cells = nodes.by_cell
        edges = [cells[:, 0].repeat(cells.shape[1] - 1), cells[:, 1:].ravel()]
        first, second = np.hstack([edges, *(link for link in links if link.ndim == 2)])
        self._piece = least_connected(nodes.count, first, second)

    def __call__(self, flags: Array) -> Array:
        """The flags of all nodes that are connected to a flagged one, across all ranks."""
        nodes = self._nodes
        while True:
            reached = (np.bincount(self._piece, flags, nodes.count) > 0)[self._piece]
            flags = nodes.add_shared(reached.astype(float)) > 0
            for members in self._conductors:
                flags |= members & anywhere(nodes.comm, flags & members)
            if not anywhere(nodes.comm, flags & ~reached):
                return flags
