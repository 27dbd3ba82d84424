"""The data of a problem that vary within cells, as a program to enclose."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import ufl

from ..base.parallel import Array
from ..base.ufl_internals import Expr
from ..forms.calculus import depends_on, is_zero
from ..forms.equation import Residual
from ..forms.goal import GoalDensity
from ..forms.shapes import components
from ..forms.symbols import Symbols
from ..forms.weak import Forms
from ..interval.program import Program
from ..interval.translation import Translator

# What a term is, and the component of the unknown that it belongs to.
Role = tuple[str, int]
# With squares, these kinds of nodes make polynomials in `u`, which quadrature follows.
_TAME = ("field", "sum", "product", "select")


@dataclass
class Group:
    """Terms that one rule integrates over the cells, or over the facets of one part."""

    part: int | None
    degree: int
    outputs: list[int] = field(default_factory=list)
    rows: dict[Role, list[int]] = field(default_factory=dict)

    def add(self, role: Role, nodes: list[int]) -> None:
        """Give a role these outputs."""
        self.rows.setdefault(role, []).extend(
            range(len(self.outputs), len(self.outputs) + len(nodes))
        )
        self.outputs += nodes


class VaryingData:
    """Groups of terms. Constant and piecewise constant data have none.

    The roles are `load` and `flux` of the residual, the same with `dual`, `diffusion`, `mass`,
    `dirichlet`, and `goal` for what enters a goal directly.
    """

    def __init__(self, forms: Forms) -> None:
        self._forms = forms
        equation = forms.equation
        self.program = Program()
        unknowns = [forms.u, forms.z, *equation.arguments, equation.t]
        self.translate = Translator(self.program, unknowns, forms.u_as_data)
        self.groups: list[Group] = []
        self._free_roles: set[str] = set()
        self._collect()
        self.groups = [group for group in self.groups if group.outputs]

    def _collect(self) -> None:
        equation = self._forms.equation
        # A rising term cannot hide a peak between two values of u. These terms can.
        self._free_roles = {"flux", "diffusion"} if equation.stated.has_diffusion_of_u else set()
        if not all(map(is_zero, equation.stated.coupled_flux)):
            self._free_roles.add("flux")
        may_peak = bool(self._free_roles) or not equation.traits.monotone
        if not equation.traits.monotone and equation.range is None:
            self._free_roles.add("load")
        self._goal_may_hide = equation.goal is not None and self._may_hide(equation.goal)
        if not (equation.symbols.varies(equation.all_data) or may_peak or self._goal_may_hide):
            return
        self._in_cells()
        if equation.dimension > 1:  # nothing hides in a point
            for index in range(len(equation.parts)):
                self._on_part(index)

    def varying(self, expression: Expr) -> list[int]:
        """The terms of each entry that hold varying data; nothing if no entry has any."""
        nodes = [self.program.varying_part(node) for node in self.translate(expression)]
        return nodes if any(self.program.in_space[node] for node in nodes) else []

    def _in_cells(self) -> None:
        forms = self._forms
        equation = self._forms.equation
        group = self._group(None, forms.quadrature_degree)
        u = components(forms.u)
        for prefix, residual in self._residuals():
            for i in range(equation.components):
                self._add(group, (f"{prefix}load", i), residual.load[i])
                self._add(group, (f"{prefix}flux", i), residual.flux[i])
        self._add_within_range(group, equation.stated.reaction, equation.pull_back.density)
        for i, (a, c) in enumerate(zip(equation.secant(u), equation.mass, strict=True)):
            for role, coefficient in [("diffusion", a), ("mass", c)]:
                coefficient = self._exposed(role, coefficient)
                if self.varying(coefficient):
                    group.add((role, i), self.translate(coefficient))
        if equation.goal is not None:
            for i, z in enumerate(components(forms.z)):
                self._add_tested(group, forms.primal.load[i], z)
                self._add_tested(group, forms.primal.flux[i], ufl.grad(z))
            if not equation.goal.boundary_codes:
                integrand = self._integrand(equation.goal, self._goal_may_hide)
                self._add(self._group(None, forms.goal_degree), ("goal", 0), integrand)

    def _on_part(self, index: int) -> None:
        forms = self._forms
        equation = self._forms.equation
        group = self._group(index, forms.boundary_degree)
        part = equation.parts[index]
        for i in range(equation.components):
            if part.dirichlet is not None and part.is_fixed[i]:
                self._add(group, ("dirichlet", i), part.dirichlet[i])
                if equation.goal is not None:
                    outflow = ufl.dot(forms.dual.flux[i], forms.measures.normal)
                    self._add_tested(group, part.dirichlet[i], outflow)
                continue
            for prefix, residual in self._residuals():
                self._add(group, (f"{prefix}load", i), residual.boundary_load[index][i])
            if equation.goal is not None:
                self._add_tested(
                    group, forms.primal.boundary_load[index][i], components(forms.z)[i]
                )
        self._add_within_range(group, part.robin, equation.pull_back.on_facet)
        if index in equation.joints:
            self._on_joint(group, index)
        if equation.goal is not None and part.in_goal:
            self._add(group, ("goal", 0), self._integrand(equation.goal, self._goal_may_hide))

    def _on_joint(self, group: Group, index: int) -> None:
        """What the samples miss of a conductance acts as a load, in proportion to the jump."""
        equation = self._forms.equation
        of_u, of_z = (equation.contact_loads(sizes)[index] for sizes in equation.jump_sizes)
        for i in range(equation.components):
            self._add(group, ("load", i), of_u[i])
            if equation.goal is not None:
                self._add(group, ("dual load", i), of_z[i])
                self._add_tested(group, of_u[i], equation.jump_sizes[1][i])

    def _add_within_range(self, group: Group, terms: list[Expr], measure: Callable) -> None:
        """Look for peaks of falling terms as they are stated. Their regularisation at an end of
        `u_range` hides none, and is too steep to enclose."""
        equation = self._forms.equation
        if equation.traits.monotone or equation.range is None:
            return
        low, high = equation.traits.ends
        width = equation.range.regularisation_width
        values = components(self._forms.u_as_data)
        if math.isfinite(low):
            values = [ufl.max_value(value, low + width) for value in values]
        if math.isfinite(high):
            values = [ufl.min_value(value, high - width) for value in values]
        for i, term in enumerate(terms):
            if depends_on(term, equation.unknown):
                self._add(group, ("load", i), measure(equation.at(term, values)))

    def _may_hide(self, goal: GoalDensity) -> bool:
        """Whether a goal's density may switch or peak between two values of `u`."""
        if goal.is_continued:  # its chord is too steep to enclose, and has an error term of its own
            return False
        translate = Translator(Program(), [], self._forms.u_as_data)
        outputs = translate(self._integrand(goal, is_exposed=True))
        program = translate.program
        nodes = [program.nodes[i] for i in program.needed(outputs) if program.in_unknown[i]]
        # A `select` on u shows by its test, which is a node of its own.
        return any(
            node.kind not in _TAME and (node.kind, node.data) != ("power", 2) for node in nodes
        )

    def _integrand(self, goal: GoalDensity, is_exposed: bool) -> Expr:
        """A goal's integrand; if exposed, with `u` as varying data."""
        u = self._forms.u_as_data if is_exposed else self._forms.u
        return self._forms.equation.goal_at(components(u), goal)

    def _residuals(self) -> list[tuple[str, Residual]]:
        forms = self._forms
        return [("", forms.primal), *([("dual ", forms.dual)] if forms.equation.goal else [])]

    def _group(self, part: int | None, degree: int) -> Group:
        self.groups.append(Group(part, degree))
        return self.groups[-1]

    def _add(self, group: Group, role: Role, expression: Expr) -> None:
        if nodes := self.varying(self._exposed(role[0], expression)):
            group.add(role, nodes)

    def _exposed(self, name: str, expression: Expr) -> Expr:
        if name not in self._free_roles:
            return expression
        return ufl.replace(ufl.as_ufl(expression), {self._forms.u: self._forms.u_as_data})

    def _add_tested(self, group: Group, term: Expr, test: Expr) -> None:
        if nodes := self.varying(term):
            pairs = zip(nodes, self.translate(test), strict=True)
            group.add(
                ("goal", 0), [self.program.sum([(1, self.program.product(p)) for p in pairs])]
            )


class VaryingGoal(VaryingData):
    """The density of a goal that is no part of the equation. On a boundary it has the part 0.

    Attributes:
        density: The node of the whole density, if it has a group.
    """

    def __init__(self, forms: Forms, goal: GoalDensity, symbols: Symbols) -> None:
        self._goal = goal
        self._symbols = symbols
        super().__init__(forms)

    def _collect(self) -> None:
        forms = self._forms
        equation = forms.equation
        may_hide = self._may_hide(self._goal)
        density = self._integrand(self._goal, may_hide)
        if not self._goal.boundary_codes:
            group = self._group(None, forms.goal_degree)
        else:
            group = self._group(0, forms.boundary_degree)
        is_point = bool(self._goal.boundary_codes) and equation.dimension == 1
        if (self._symbols.varies(density) or may_hide) and not is_point:
            self._add(group, ("goal", 0), density)
            self.density = self.translate(density)


@np.errstate(all="ignore")
def eigenvalue_range(low: Array, high: Array) -> tuple[Array, Array]:
    """Bounds on the eigenvalues of a scalar or a symmetric matrix, from those on its entries."""
    if len(low) == 1:
        return low[0], high[0]
    size = round(len(low) ** 0.5)
    radius = np.nan_to_num(np.linalg.norm(high - low, axis=0) / 2, nan=np.inf, posinf=np.inf)
    middle = np.where(np.isfinite(radius), (low + high) / 2, 0)
    values = np.linalg.eigvalsh(middle.T.reshape(-1, size, size))
    return values[:, 0] - radius, values[:, -1] + radius
