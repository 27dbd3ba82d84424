"""Saves a run after each level, and takes it up again on any number of ranks."""

import math
import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..adaptive.history import History
from ..adaptive.loop import Algorithm
from ..adaptive.settings import Settings
from ..analysis.solution import Solution
from ..discrete.discretisation import Discretisation
from ..discrete.estimator import Estimate
from ..discrete.setup import Setup
from ..discrete.signature import differences, signature
from ..discrete.state import State
from ..errors import ConvergenceError, ProblemError
from ..forms.weak import Operator
from ..linear.derivative import DerivativeSolver, solver_for
from ..model import curving
from ..model.problem import Problem
from ..nonlinear.iteration import Remainder
from ..nonlinear.stability import find_stability
from ..parallel import anywhere, on_root, warn
from . import container
from .folder import remedy
from .stored import require_known_format, stored_records, stored_state, write_stored

# What holds for a problem whose checkpoint does not say.
_AT_FIRST = {"coordinates": "cartesian", "monotone": True, "u_range": ["-inf", "inf"], "mean": None}


class Checkpoint:
    """The checkpoint file of one problem."""

    def __init__(self, path: str | os.PathLike[str], setup: Setup) -> None:
        self._path, self._setup, self._comm = Path(path), setup, setup.equation.comm
        self._problem = {
            "start mesh": setup.start.fingerprint,
            "components": setup.equation.components,
            "goal": setup.equation.goal is not None,
        }
        self._problem |= {} if setup.forms.weighs_degree else {"degree": setup.forms.degree}
        problem = setup.equation.traits
        self._problem |= {
            "coordinates": problem.coordinates,
            "monotone": bool(problem.monotone),
            "u_range": [str(end) for end in problem.ends],
            "mean": None if problem.mean is None else np.ravel(problem.mean).astype(float).tolist(),
        }
        self._signature = signature(setup)

    def open(self, settings: Settings, algorithm: Algorithm) -> tuple[History, State | None] | None:
        """The stored history, if any; and a state, if its last level has to be solved again."""
        if not on_root(self._comm, self._exists) or (settings.overwrite and not settings.resume):
            return None
        if not settings.resume:
            raise ProblemError(
                f"The checkpoint '{self._path}' exists. Go on from it with resume, or replace it "
                "with overwrite."
            )
        try:
            header, offset = container.read_header(self._comm, self._path)
            self._require_same_problem(header)
            arrays = container.read_arrays(self._comm, self._path, header, offset)
        except (container.Damaged, OSError) as error:
            raise ProblemError(
                f"The checkpoint '{self._path}' is damaged or unreadable: {error}. Restore it from "
                "a copy, or delete it to start anew."
            ) from None
        return self._restored(header, stored_state(self._comm, header, arrays)[0], algorithm)

    def write(self, history: History) -> None:
        """Store the last finished level. A failure leaves the one before, and the run goes on."""
        snapshot = history.snapshot
        header = {
            "problem": self._problem,
            "signature": self._signature,
            "noise": snapshot.remainder.noise,
            "remainder": snapshot.remainder.norm,
            "amplification": None if snapshot.is_in_doubt else snapshot.amplification,
            "drift": snapshot.remainder.drift,
            "sampled estimator": _sampled_estimator(snapshot.primal, snapshot.dual),
        }
        by_cell, records = {"squares": snapshot.primal.squares}, (history.levels, history.steps)
        try:
            write_stored(self._path, self._setup.start, snapshot.state, by_cell, records, header)
        except OSError as error:
            warn(
                self._comm,
                f"The checkpoint '{self._path}' was not updated: {error.strerror}. {remedy(error)}",
            )

    def _exists(self) -> bool:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            container.draft_of(self._path).unlink(missing_ok=True)  # a killed run's
            tempfile.TemporaryFile(dir=self._path.parent).close()
        except OSError as error:
            raise ProblemError(
                f"Cannot write the checkpoint '{self._path}' ({error.strerror}). {remedy(error)}"
            ) from None
        if self._path.is_dir():
            raise ProblemError(f"The checkpoint '{self._path}' is a folder. Name a file in it.")
        return self._path.exists()

    def _require_same_problem(self, header: dict[str, Any]) -> None:
        require_known_format(self._path, header)
        if "signature" not in header:
            raise ProblemError(
                f"'{self._path}' is a saved result, not a checkpoint. Pass ailfem.load of it as "
                "initial instead."
            )
        stored = _AT_FIRST | header["problem"]
        changed = [name for name, value in self._problem.items() if stored[name] != value]
        if changed := changed or differences(header["signature"], self._signature):
            raise ProblemError(
                f"The checkpoint '{self._path}' is from another problem: it differs in "
                f"{', '.join(changed)}. Restore the problem, or choose another path."
            )

    def _restored(
        self, header: dict[str, Any], state: State, algorithm: Algorithm
    ) -> tuple[History, State | None]:
        (*earlier, last), steps = stored_records(header)
        discrete = Discretisation(self._setup.with_degree(last.degree), state)
        primal = discrete.estimate()
        dual = discrete.dual_estimate() if self._setup.equation.goal else None
        again = History(earlier, [step for step in steps if step.level < last.index]), state
        # The signature may miss a change in a small region; the estimator does not.
        stored = header.get("sampled estimator", last.estimator)
        if not math.isclose(_sampled_estimator(primal, dual), stored, rel_tol=1e-6):
            return again
        remainder = Remainder(header["noise"], header["remainder"], header.get("drift"))
        equation, stability = self._setup.equation, None
        with solver_for(discrete) as solver:
            if isinstance(solver, DerivativeSolver) and not equation.traits.monotone:
                stability = find_stability(discrete, solver)
            else:
                solver.assemble(
                    discrete, Operator.TANGENT if equation.is_monotone else Operator.JACOBIAN
                )
            snapshot = algorithm.assessor.assess(
                discrete, solver, primal, dual, remainder, stability, header.get("amplification")
            )
        try:
            verdict = algorithm.judge(snapshot)
        except ConvergenceError:  # its iteration had stopped too early
            return again
        if not math.isclose(snapshot.estimator, last.estimator, rel_tol=1e-6):
            last = replace(last, estimator=snapshot.estimator, norm=snapshot.norm)
        last = replace(
            last,
            error=discrete.error(),
            bound=last.bound if verdict.bound is None else verdict.bound,
            stop_reason=verdict.stop_reason,
        )
        return History([*earlier, last], steps, replace(last, solution=Solution(snapshot))), None


def was_straightened(problem: Problem, path: str | os.PathLike[str] | None) -> bool:
    """Whether a checkpoint holds a run on the straight-sided version of a curved mesh."""
    mesh = problem.domain.mesh
    if path is None or not anywhere(mesh.comm, curving.offsets(curving.nodes_of(mesh))):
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
