"""Warns if a reaction of order zero has stopped in one component of a system, but not in others."""

import numpy as np

from ..base.parallel import anywhere, warn
from ..fem.setup import Setup
from ..forms.calculus import depends_on, is_zero
from ..mesh.state import State


def warn_of_unstopped_rates(setup: Setup, state: State) -> None:
    """Warn if a component is used up somewhere, while another one's rate ignores it.

    Only the user knows whether that other rate, such as a product's or the heat's, is the same
    reaction and should stop too.
    """
    equation = setup.equation
    if equation.range is None or equation.components == 1:
        return
    terms = equation.stated.reaction
    nodal = state.u.x.array.reshape(-1, equation.components)
    nodes = state.grid.nodes(setup.forms.degree, setup.forms.shape)
    low, high = equation.traits.ends
    is_at_end = np.minimum(nodal - low, high - nodal) < state.regularisation_width / 2
    for j, symbol in enumerate(equation.unknown):
        others = [term for i, term in enumerate(terms) if i != j and not is_zero(term)]
        if not equation.range.may_stop(terms[j], j) or all(depends_on(t, [symbol]) for t in others):
            continue
        is_fixed = nodes.touching(state.grid.sides(equation.fixed_codes_of[j]))
        if anywhere(equation.comm, is_at_end[:, j] & ~is_fixed):
            warn(
                equation.comm,
                f"u[{j}] has reached an end of u_range, where its rate of order zero stops. The "
                "rates of the other components go on there. If they belong to the same reaction, "
                f"write the switch into all of them: ufl.conditional(u[{j}] > 0, rate, 0).",
                everywhere=True,
            )
            return
