"""Saves a run after each level, and takes it up again on any number of ranks."""

import math
import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import ConvergenceError, ProblemError
from ..base.parallel import Comm, anywhere, diagonal, on_root, warn
from ..estimate.residual import Estimate, dual_estimate, primal_estimate
from ..estimate.snapshot import AlgebraicError
from ..estimate.stability import find_stability
from ..fem.discretisation import Discretisation
from ..fem.setup import Setup
from ..forms.weak import Operator
from ..io.writers import container
from ..io.writers.folder import remedy
from ..mesh import curved_cells
from ..mesh.state import State
from ..problem.problem import Problem
from ..result.records import Level
from ..result.solution import Solution
from ..result.stored import require_known_format, stored_records, stored_state, write_stored
from ..solvers.linear.solver import LinearSolver
from .history import History
from .loop import Algorithm
from .signature import differences, level_signature, object_signature, start_signature

# What holds for a problem whose checkpoint does not say.
_AT_FIRST = {"coordinates": "cartesian", "monotone": True, "u_range": ["-inf", "inf"], "mean": None}
# A stored solution's residual is estimated anew, and may come out this much larger.
_FAR = 10
# Recomputed on another partition, a stored number differs by less than this share.
_ROUNDING = 1e-6


class Checkpoint:
    """The checkpoint file of one problem."""

    def __init__(self, path: str | os.PathLike[str], setup: Setup) -> None:
        self._path = Path(path)
        self._setup = setup
        self._comm = setup.equation.comm
        self._problem = plain_settings(setup)
        self._signature = start_signature(setup, setup.start.diameter)

    def is_to_resume(self, resume: bool, overwrite: bool) -> bool:
        """Whether the file exists, and the run is to go on from it."""
        return is_to_resume(self._comm, self._path, resume, overwrite)

    def restore(self, history: History, algorithm: Algorithm) -> State | None:
        """Fill an empty history. Returns a state if the last level has to be solved again."""
        try:
            header, offset = container.read_header(self._comm, self._path)
            self._require_same_problem(header)
            arrays = container.read_arrays(self._comm, self._path, header, offset)
        except (container.Damaged, OSError) as error:
            raise ProblemError(
                f"The checkpoint '{self._path}' is damaged or unreadable: {error}. Restore it from "
                "a copy, or delete it to start anew."
            ) from None
        state = stored_state(self._comm, header, arrays)[0]
        (*earlier, last), steps = stored_records(header)
        discrete = Discretisation(self._setup.with_degree(last.degree), state)
        if "level signature" in header:
            self._refuse_any(differences(header["level signature"], level_signature(discrete)))
        if algorithm.measurer is not None and earlier:
            algorithm.measurer.earlier = earlier[-1].quantities
        latest = self._restored(header, discrete, last, algorithm)
        if latest is None:
            history.continue_from(earlier, [s for s in steps if s.level < last.index], None)
            return state
        history.continue_from([*earlier, replace(latest, solution=None)], steps, latest)
        return None

    def write(self, history: History) -> None:
        """Store the last finished level. A failure leaves the one before, and the run goes on."""
        snapshot = history.snapshot
        header = {
            "problem": self._problem,
            "signature": self._signature,
            "object signature": object_signature(self._setup.equation),
            "level signature": level_signature(snapshot.discretisation()),
            "noise": snapshot.algebraic_error.noise,
            "remainder": snapshot.algebraic_error.norm,
            "amplification": None if snapshot.is_in_doubt else snapshot.amplification,
            "drift": snapshot.algebraic_error.pointwise_error,
            "sampled estimator": _sampled_estimator(snapshot.primal, snapshot.dual),
        }
        by_cell = {"squares": snapshot.primal.squares}
        records = (history.levels, history.steps)
        try:
            write_stored(self._path, self._setup.start, snapshot.state, by_cell, records, header)
        except OSError as error:
            warn(
                self._comm,
                f"The checkpoint '{self._path}' was not updated: {error.strerror}. {remedy(error)}",
            )

    def _require_same_problem(self, header: dict[str, Any]) -> None:
        require_known_format(self._path, header)
        if "levels" not in header:
            raise ProblemError(
                f"'{self._path}' is from a run in time, but this one is stationary. Choose "
                "another path."
            )
        if "signature" not in header:
            raise ProblemError(
                f"'{self._path}' is a saved result, not a checkpoint. Pass ailfem.load of it as "
                "initial instead."
            )
        stored = _AT_FIRST | header["problem"]
        changed = [name for name, value in self._problem.items() if stored[name] != value]
        self._refuse_any(changed or self._changed_data(header))

    def _changed_data(self, header: dict[str, Any]) -> list[str]:
        changed = differences(header["signature"], self._signature)
        start = self._setup.start
        # The first release dropped a file's curved nodes, and measured the mesh without them.
        diameter = diagonal(self._comm, start.grid.corners())
        if changed and diameter != start.diameter:
            other = differences(header["signature"], start_signature(self._setup, diameter))
            changed = min(changed, other, key=len)
        if "object signature" in header:
            objects = object_signature(self._setup.equation)
            changed += differences(header["object signature"], objects)
        return changed

    def _refuse_any(self, changed: list[str]) -> None:
        if changed:
            raise ProblemError(
                f"The checkpoint '{self._path}' is from another problem: it differs in "
                f"{', '.join(changed)}. Restore the problem, or choose another path."
            )

    def _restored(
        self, header: dict[str, Any], discrete: Discretisation, last: Level, algorithm: Algorithm
    ) -> Level | None:
        """The last level with its solution and a new verdict; None if it has to be solved again."""
        equation = self._setup.equation
        primal = primal_estimate(discrete)
        dual = dual_estimate(discrete) if equation.goal else None
        remainder = AlgebraicError(header["noise"], header["remainder"], header.get("drift"))
        # Another release may have had another estimator, or another discrete problem.
        stored = header.get("sampled estimator", last.estimator)
        if not math.isclose(_sampled_estimator(primal, dual), stored, rel_tol=1e-6):
            if "level signature" not in header and "sampled estimator" in header:
                self._require_same_equations(discrete, primal, last, remainder)
            return None
        if "level signature" not in header and discrete.forms.wall_flux is not None:
            return None  # its dual solution lacks the values on the wall
        stability = None
        with LinearSolver(self._comm) as solver:
            if not equation.traits.monotone:
                stability = find_stability(discrete, solver, primal)
            else:
                solver.assemble(
                    discrete, Operator.TANGENT if equation.is_monotone else Operator.JACOBIAN
                )
            snapshot = algorithm.estimator.assess(
                discrete, solver, primal, dual, remainder, stability, header.get("amplification")
            )
        snapshot = algorithm.measured(discrete, snapshot)
        try:
            verdict = algorithm.judge(snapshot)
        except ConvergenceError:  # its iteration had stopped too early
            return None
        pairs = [(snapshot.estimator, last.estimator), (snapshot.norm, last.norm)]
        if not all(math.isclose(*pair, rel_tol=1e-6) for pair in pairs):
            last = replace(last, estimator=snapshot.estimator, norm=snapshot.norm)
        if equation.range is not None:  # an earlier release may have continued the goal otherwise
            last = replace(last, goal=discrete.goal())
        return replace(
            last,
            error=discrete.error(),
            bound=last.bound if verdict.bound is None else verdict.bound,
            stop_reason=verdict.stop_reason,
            solution=Solution(snapshot),
            quantities={} if snapshot.measured is None else snapshot.measured.measurements,
        )

    def _require_same_equations(
        self, discrete: Discretisation, primal: Estimate, last: Level, remainder: AlgebraicError
    ) -> None:
        """A file without a level signature still shows a change that its fixed probes miss.

        Its solution then has another energy or norm, or is far from solving the present equations.
        With `u_range` that proves nothing, since releases regularise it differently.
        """
        equation = self._setup.equation
        if equation.range is not None:
            return
        kinds = [name for name, sums in object_signature(equation).items() if sums[1]]
        changed = [" or ".join([*kinds, "other data"])]
        scale = primal.whole_norm**2 + abs(primal.energy or 0.0)
        changes = [(primal.energy or 0.0) - (last.energy or 0.0)]
        if equation.goal is None:
            changes.append(primal.whole_norm**2 - last.norm**2)
        if not all(abs(change) <= _ROUNDING * scale + remainder.noise**2 for change in changes):
            self._refuse_any(changed)
        with LinearSolver(self._comm) as solver:
            solver.assemble(
                discrete, Operator.TANGENT if equation.is_monotone else Operator.JACOBIAN
            )
            misfit = solver.dual_norm(discrete.residual())
        if kinds and not misfit <= _FAR * (remainder.norm + _FAR * remainder.noise):
            self._refuse_any(changed)


def plain_settings(setup: Setup) -> dict[str, Any]:
    """What a checkpoint's header says of its problem."""
    traits = setup.equation.traits
    return {
        "start mesh": setup.start.fingerprint,
        "components": setup.equation.components,
        "goal": setup.equation.goal is not None,
        **({} if setup.forms.weighs_degree else {"degree": setup.forms.degree}),
        "coordinates": traits.coordinates,
        "monotone": bool(traits.monotone),
        "u_range": [str(end) for end in traits.ends],
        "mean": None if traits.mean is None else np.ravel(traits.mean).astype(float).tolist(),
    }


def is_to_resume(comm: Comm, path: Path, resume: bool, overwrite: bool) -> bool:
    """Whether a checkpoint exists, and the run is to go on from it."""

    def exists() -> bool:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            container.draft_of(path).unlink(missing_ok=True)  # a killed run's
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise ProblemError(
                f"Cannot write the checkpoint '{path}' ({error.strerror}). {remedy(error)}"
            ) from None
        if path.is_dir():
            raise ProblemError(f"The checkpoint '{path}' is a folder. Name a file in it.")
        return path.exists()

    if not on_root(comm, exists) or (overwrite and not resume):
        return False
    if not resume:
        raise ProblemError(
            f"The checkpoint '{path}' exists. Go on from it with resume, or replace it with "
            "overwrite."
        )
    return True


def was_straightened(problem: Problem, path: str | os.PathLike[str] | None) -> bool:
    """Whether a checkpoint holds a run on the straight-sided version of a curved mesh."""
    mesh = problem.domain.mesh
    if path is None or not anywhere(mesh.comm, curved_cells.offsets(curved_cells.nodes_of(mesh))):
        return False
    try:
        header, _ = container.read_header(mesh.comm, Path(path))
    except (container.Damaged, OSError):  # opening it says what is wrong
        return False
    if is_straight := "curved cells" not in header.get("signature", ["curved cells"]):
        warn(
            mesh.comm,
            f"The checkpoint '{path}' was written with straight cells, so the run goes on with "
            "those. Start anew to use the mesh's curved cells.",
        )
    return is_straight


def _sampled_estimator(primal: Estimate, dual: Estimate | None) -> float:
    """The paper's estimator, from the quadrature points alone."""
    return primal.sampled * (1 if dual is None else math.hypot(primal.sampled, dual.sampled))
