"""What `solve` returns."""

import os
from typing import TYPE_CHECKING, Any

from .adaptive.history import History
from .adaptive.verdict import CONVERGED
from .analysis.certificate import Certificate
from .analysis.solution import Solution, handed_out
from .output import folder
from .output.files import write_history, write_solution, write_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Solution):
    """The last level's `Solution`, with the history of the run.

    Attributes:
        error: `|||exact - u|||`, if `exact` is given.
        goal: `G(u)`, if there is a goal.
        converged: Whether a tolerance was met.
        stop_reason: Why the run ended.
        levels: A `Level` for each mesh.
        steps: A `Step` for each accepted step.
    """

    def __init__(self, history: History) -> None:
        last = history.latest
        assert last is not None and last.solution is not None and last.stop_reason is not None
        vars(self).update(vars(handed_out(last.solution)))
        self.error, self.goal, self.stop_reason = last.error, last.goal, last.stop_reason
        self.converged = last.stop_reason in CONVERGED
        self.levels, self.steps = list(history.levels), list(history.steps)
        self._extras: dict[str, Any] = {}

    def __repr__(self) -> str:
        more = f", stable={self.stable}, others_may_exist=True" if self.others_may_exist else ""
        return (
            f"Result(converged={self.converged}, stop_reason={self.stop_reason!r}, "
            f"estimator={self.estimator:.3e}, dofs={self.levels[-1].dofs}{more})"
        )

    def certify(self, *, monotonicity: float | None = None) -> Certificate:
        """As `Solution.certify`; `save` then puts the certificate into the summary."""
        certificate = super().certify(monotonicity=monotonicity)
        self._extras["certificate"] = {k: v for k, v in vars(certificate).items() if k[0] != "_"}
        return certificate

    def save(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, pictures: bool = True
    ) -> None:
        """Write the history, the summary, the solution for ParaView and pictures into a folder.

        Args:
            path: The folder. It is created if need be.
            overwrite: Whether to replace earlier results there.
            pictures: Whether to draw the convergence, the mesh and the solution.
        """
        comm = self._snapshot.setup.equation.comm
        with folder.staged(comm, path, overwrite) as stage:
            write_history(comm, stage, self.levels, self.steps)
            write_solution(stage, self._snapshot)
            write_summary(comm, stage, self._summary() | self._extras)
        if pictures:
            with folder.optional_pictures(comm):
                self.plot_convergence(os.path.join(path, "convergence.png"))
                self._draw(
                    {kind: os.path.join(path, f"{kind}.png") for kind in ("mesh", "solution")}
                )

    def plot_convergence(self, path: str | os.PathLike[str] | None = None) -> "Figure | None":
        """Plot the estimator against work, with its expected slope. Rank 0 gets the figure."""
        from .output.convergence import plot_convergence

        equation = self._snapshot.setup.equation
        rate = self._snapshot.setup.forms.degree / equation.dimension * (2 if equation.goal else 1)
        return plot_convergence(equation.comm, self.levels, rate, path)

    def plot_mesh(self, path: str | os.PathLike[str]) -> None:
        """Write a picture of the mesh."""
        self._draw({"mesh": path})

    def plot_solution(self, path: str | os.PathLike[str]) -> None:
        """Write a picture of the solution."""
        self._draw({"solution": path})

    def _draw(self, paths: dict[str, Any]) -> None:
        from .output.pictures import draw

        draw(self._snapshot.state.grid, self._snapshot.state.u, paths)

    def _summary(self) -> dict[str, Any]:
        last = self.levels[-1]
        own = ("converged", "stop_reason", "estimator", "energy", "error", "goal")
        extra = ("stable", "others_may_exist") if self.others_may_exist else ()
        return (
            {name: getattr(self, name) for name in own + extra}
            | {name: getattr(last, name) for name in ("norm", "dofs", "cells", "work", "seconds")}
            | {
                "degree": self._snapshot.setup.forms.degree,
                "levels": len(self.levels),
                "steps": len(self.steps),
            }
        )
