"""Collective building blocks: shared errors, reductions and rows that move between ranks."""

import io
import math
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stderr
from functools import cache
from itertools import takewhile
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import ThreadpoolController

from .errors import AilfemError, AilfemWarning

Array = NDArray[Any]
Comm = MPI.Intracomm
T = TypeVar("T")
_PACKAGE = __name__.partition(".")[0]
_ODD = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio: multiplying by it spreads bits evenly


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Raise on all ranks what any of them raises in the block."""
    try:
        yield
    except Exception as error:
        if comm.size > 1:
            comm.allreduce(1)
            comm.allgather(sendable(error))
        raise
    if comm.size > 1 and comm.allreduce(0):
        raise next(error for error in comm.allgather(None) if error is not None)


def sendable(error: BaseException) -> BaseException:
    """The error, or its text if it cannot travel to another rank."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return AilfemError(f"{type(error).__name__} on another rank: {error}")


def on_root(comm: Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 and give all ranks its value or its error."""
    with shared_errors(comm):
        value = task() if comm.rank == 0 else None
    return comm.bcast(value)


def warn(comm: Comm, message: str, everywhere: bool = False) -> None:
    """Warn on rank 0. A filter that turns warnings into errors hits all ranks.

    A script may branch on a warning that puts the answer in doubt. So such a one is issued
    `everywhere`, and still shown on rank 0 alone.
    """
    frames = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    ours = takewhile(lambda module: module.startswith((_PACKAGE, "contextlib")), frames)
    callers_level = 1 + len(list(ours))
    with shared_errors(comm), redirect_stderr(io.StringIO() if comm.rank else sys.stderr):
        if everywhere or comm.rank == 0:
            warnings.warn(message, AilfemWarning, stacklevel=callers_level)


_thread_pools = cache(ThreadpoolController)


def single_threaded() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread, so that ranks do not compete for cores."""
    return _thread_pools().limit(limits=1)


def reduced(comm: Comm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Combine an array of floats over the ranks, entry by entry."""
    result = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def total(comm: Comm, values: ArrayLike) -> float:
    """The sum of all entries on all ranks."""
    return float(reduced(comm, np.asarray(values).sum()))


def largest(comm: Comm, values: ArrayLike) -> float:
    """The largest entry on any rank. NaN counts as infinity, since MPI's maximum may drop it."""
    here = float(np.asarray(values, float).max(initial=-np.inf))
    return float(reduced(comm, np.inf if math.isnan(here) else here, MPI.MAX))


def diagonal(comm: Comm, points: Array) -> float:
    """The diagonal of the box around all ranks' points, whose last axis is the coordinate."""
    flat = points.reshape(-1, points.shape[-1])
    ends = [(sign * flat).max(axis=0, initial=-np.inf) for sign in (1, -1)]
    return float(np.linalg.norm(reduced(comm, ends, MPI.MAX).sum(axis=0)))


def anywhere(comm: Comm, flags: ArrayLike) -> bool:
    """Whether any flag is set on any rank."""
    return total(comm, np.any(flags)) > 0


def _all_to_all(comm: Comm, rows: Array, sent: Array, received: Array) -> Array:
    """Exchange rows that are sorted by rank, given the counts to and from each rank."""
    width = math.prod(rows.shape[1:])
    result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
    comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
    return result


def sent(comm: Comm, ranks: Array, *arrays: Array) -> list[Array]:
    """Send row `i` of each array to rank `ranks[i]`, and return the rows that arrive here."""
    order = np.argsort(ranks, kind="stable")
    leaving = np.bincount(ranks, minlength=comm.size)
    arriving = np.empty_like(leaving)
    comm.Alltoall(leaving, arriving)
    return [_all_to_all(comm, rows[order], leaving, arriving) for rows in arrays]


class RowAccess:
    """Access by global index to arrays whose rows are spread over the ranks in rank order.

    Args:
        comm: The ranks. All methods are collective.
        rows_here: The number of rows that this rank holds.
        indices: The global rows that this rank wants to read or write.
    """

    def __init__(self, comm: Comm, rows_here: int, indices: Array) -> None:
        self._comm = comm
        ends = np.cumsum(comm.allgather(rows_here))
        owners = np.searchsorted(ends, indices, side="right")
        self._order = np.argsort(owners, kind="stable")
        self._asked = np.bincount(owners, minlength=comm.size)
        self._served = np.empty_like(self._asked)
        comm.Alltoall(self._asked, self._served)
        self._rows = self.to_owners(indices) - (ends[comm.rank] - rows_here)
        self._rows_here = rows_here

    def to_owners(self, rows: Array) -> Array:
        """Send one row for each index to the rank that holds that index."""
        return _all_to_all(self._comm, rows[self._order], self._asked, self._served)

    def from_owners(self, rows: Array) -> Array:
        """Send an answer back for each row that `to_owners` has brought."""
        answers = _all_to_all(self._comm, rows, self._served, self._asked)
        result = np.empty_like(answers)
        result[self._order] = answers
        return result

    def counts(self) -> Array:
        """For each of this rank's rows, how often it is among the indices of all ranks."""
        return np.bincount(self._rows, minlength=self._rows_here).astype(float)

    def get(self, rows: Array) -> Array:
        """The rows at the indices, given this rank's share of the array."""
        return self.from_owners(rows[self._rows])

    def put(self, rows: Array) -> Array:
        """This rank's share of the array that has `rows` at the indices."""
        share = np.zeros((self._rows_here, *rows.shape[1:]), rows.dtype)
        share[self._rows] = self.to_owners(rows)
        return share


def even_share(comm: Comm, count: int) -> range:
    """This rank's part of `count` items."""
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def checksum(comm: Comm, rows: Array) -> int:
    """A hash of an array spread in rank order. It does not depend on how the rows are spread."""
    words = np.ascontiguousarray(rows).ravel().view(f"u{rows.itemsize}").astype(np.uint64)
    first = comm.exscan(len(words)) or 0
    words += np.arange(first + 1, first + 1 + len(words), dtype=np.uint64) * np.uint64(_ODD)
    return comm.allreduce(int(mixed(words).sum())) % 2**64


def mixed(words: Array) -> Array:
    """Scramble the bits of unsigned 64-bit integers in place. Distinct ones stay distinct."""
    for _ in range(2):
        words ^= words >> np.uint64(31)
        words *= np.uint64(_ODD)
    return words
