"""The adaptive algorithm: solve, estimate, judge, mark, refine."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from .. import tuning
from ..estimate.assessment import ErrorEstimator
from ..estimate.snapshot import Snapshot
from ..fem.discretisation import Discretisation
from ..fem.setup import Setup
from ..measure.measurer import Measurer
from ..mesh.grid import degree_of
from ..mesh.plan import Plan
from ..mesh.refine import refine
from ..mesh.state import State
from ..solvers.linear.solver import LinearSolver
from ..solvers.nonlinear.iteration import Iterate
from ..solvers.nonlinear.methods import Method, PreviousLevel
from ..solvers.nonlinear.on_mesh import solve_on_mesh
from .layers.planner import LayerPlanner
from .planner import Outlook, Planner
from .verdict import Judge, Stop, Verdict


@dataclass(frozen=True)
class Algorithm:
    """The parts that the loop is made of."""

    setup: Setup
    method: Method
    estimator: ErrorEstimator
    judge: Judge
    planner: Planner
    layer_planner: LayerPlanner
    measurer: Measurer | None = None

    def run(
        self,
        state: State,
        previous: PreviousLevel,
        on_step: Callable[[Discretisation, Iterate], None],
    ) -> Iterator[tuple[Snapshot, Verdict]]:
        """Yield level after level, for as long as the caller asks and no `Stop` is raised."""
        setup = self.setup
        while True:
            setup = setup.with_degree(degree_of(state.u))
            discrete = Discretisation(setup, state)
            discrete.impose_boundary_values(warn_of_jumps=previous.is_first)
            setup.forms.compile_ahead(estimator=True, tangent=self.method.name == "auto")
            with LinearSolver(discrete.comm, self.method.petsc_options) as solver:
                solved = solve_on_mesh(discrete, solver, self.method, previous, on_step)
                last = solved.last
                snapshot = self.estimator.assess(
                    discrete,
                    solver,
                    last.estimate,
                    solved.dual,
                    last.algebraic_error,
                    solved.stability,
                )
            snapshot = self.measured(discrete, snapshot)
            yield snapshot, self.judge(snapshot)
            state = self.refined(snapshot)
            previous = self.previous_level(snapshot, last.delta, state)

    def measured(self, discrete: Discretisation, snapshot: Snapshot) -> Snapshot:
        """The snapshot with the run's quantities, if there are any."""
        if self.measurer is None:
            return snapshot
        return replace(snapshot, measured=self.measurer(discrete, snapshot.primal))

    def refined(self, snapshot: Snapshot) -> State:
        """Mark and refine: the snapshot's iterates on the next mesh, in its degree."""
        outlook = self.planner.outlook(snapshot)
        state = self.layer_planner.refined(snapshot, outlook) or self._bisected(snapshot, outlook)
        self.planner.require_time(state)
        return state

    def _bisected(self, snapshot: Snapshot, outlook: Outlook) -> State:
        """The next state of a mesh without layers."""
        plan: Plan | None
        plan, degree = self.planner.plan(snapshot, outlook)
        state = None
        for _ in range(tuning.MOST_PLANS):
            if plan is None:
                break
            state = refine(snapshot.state, plan, self.setup.equation.fixed_codes, degree) or state
            plan = state and self.planner.thinned(snapshot, plan, state)
        if state is None:
            raise Stop("resolution")
        return state

    def previous_level(self, snapshot: Snapshot, delta: float, finer: State) -> PreviousLevel:
        """What the iteration on the finer mesh starts from."""
        growth = finer.grid.global_cell_count / snapshot.state.grid.global_cell_count
        degree = degree_of(finer.u)
        # The estimator falls at the optimal rate, and to about a quarter with each higher degree.
        share = growth ** (-degree / finer.grid.dimension)
        share *= 0.25 ** (degree - snapshot.setup.forms.degree)
        share = max(share, tuning.LEAST_EXPECTED_SHARE)
        return PreviousLevel.of(snapshot, delta, share)
