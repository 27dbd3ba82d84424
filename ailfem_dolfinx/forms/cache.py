"""Compiled code, in a cache that jobs and machines can share.

FFCx's own cache takes a lock file, which a killed job leaves behind. Here a module is built in a
private folder, which one rename then publishes. Modules use the processor's whole instruction
set, so the cache is keyed by that too.
"""

import errno
import hashlib
import importlib.machinery
import importlib.util
import io
import logging
import os
import platform
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import cffi

from ..errors import AilfemError, InstallationError
from ..parallel import Comm, shared_errors

# No -ffast-math: overflow has to stay visible, so that a step can be rejected.
_FLAGS = ["-O3", "-g0", "-w", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
_ROOM_TO_COMPILE = 2 * 10**7
_loaded: dict[str, Any] = {}


class Source(NamedTuple):
    """C code, the declarations of what Python may call, and further flags for the compiler."""

    code: str
    declarations: str
    flags: Sequence[str] = ()


Write = Callable[[], Source]


def compiled(comm: Comm, description: str, write: Write) -> Any:
    """The module that a description stands for. If the cache lacks it, `write` is called."""
    key = hashlib.sha1((_target()[0] + description).encode()).hexdigest()
    # Rank 0 goes first, so that the others find its module if they see the same cache.
    for turn in (comm.rank == 0, comm.rank > 0):
        with shared_errors(comm):
            if turn and key not in _loaded:
                _loaded[key] = _load(cache_folder() / key, write)
    return _loaded[key]


@cache
def fingerprint(*files: Path) -> str:
    """For a description: it changes with the files that write the code."""
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def cache_folder() -> Path:
    """Where modules are kept."""
    if chosen := os.environ.get("AILFEM_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ailfem"


@cache
def _target() -> tuple[str, list[str]]:
    """What a module built here needs from a machine, and the compiler's flags."""
    try:
        with open("/proc/cpuinfo") as lines:
            features = next((x for x in lines if x.startswith(("flags", "Features"))), "")
    except OSError:
        features = ""
    # Some compilers for other processors refuse that flag.
    flags = [*_FLAGS, "-march=native"] if features and platform.machine() == "x86_64" else _FLAGS
    return repr([features, flags, platform.machine(), platform.libc_ver(), sys.version]), flags


def _load(folder: Path, write: Write) -> Any:
    try:
        return _imported(folder) if os.path.isdir(folder) else _build_and_publish(folder, write)
    except (cffi.VerificationError, ImportError, OSError) as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise AilfemError(
                f"There is no room to compile a form in {folder.parent} ({error}). Free some "
                "space, or set AILFEM_CACHE_DIR to another folder."
            ) from error
        raise InstallationError(
            f"A form could not be compiled or loaded ({error}). Install a C compiler and Python's "
            f"headers (Debian: gcc python3-dev), or delete the cache {cache_folder()}."
        ) from error


def _imported(folder: Path) -> Any:
    suffixes = tuple(importlib.machinery.EXTENSION_SUFFIXES)
    for name in os.listdir(folder):
        if name.endswith(suffixes):
            loader = importlib.machinery.ExtensionFileLoader(name.split(".")[0], str(folder / name))
            spec = importlib.machinery.ModuleSpec(loader.name, loader, origin=loader.path)
            module = importlib.util.module_from_spec(spec)
            loader.exec_module(module)
            return module
    raise ImportError(f"{folder} holds no module")


def _build_and_publish(folder: Path, write: Write) -> Any:
    private = _private_folder(folder.parent)
    try:
        _build(private, f"ailfem_{folder.name}", write())
        module = _imported(private)
        for leftover in private.glob("*.[co]"):
            leftover.unlink()
        private.chmod(0o755)
        with suppress(OSError):  # another job was faster
            private.rename(folder)
        return module
    finally:
        shutil.rmtree(private, ignore_errors=True)


def _build(folder: Path, name: str, source: Source) -> None:
    builder = cffi.FFI()
    builder.cdef(source.declarations)
    flags = ["-std=c17", *_target()[1], *source.flags]
    builder.set_source(name, source.code, extra_compile_args=flags, libraries=["m"])
    # Setuptools would write to the user's log, or set one up.
    root = logging.getLogger()
    handlers, level, root.handlers = root.handlers, root.level, [logging.NullHandler()]
    try:
        with redirect_stdout(io.StringIO()):
            builder.compile(tmpdir=str(folder))
    finally:
        root.handlers = handlers
        root.setLevel(level)


def _private_folder(cache: Path) -> Path:
    """A cache that is read-only or full only costs time, if the temporary folder has room."""
    for place in (cache, None):
        with suppress(OSError):
            place = place or Path(tempfile.gettempdir())
            place.mkdir(parents=True, exist_ok=True)
            if shutil.disk_usage(place).free >= _ROOM_TO_COMPILE:
                return Path(tempfile.mkdtemp(prefix="building-", dir=place))
    raise AilfemError(
        f"There is no room to compile a form: the cache {cache} and the temporary folder are full "
        "or read-only. Free some space, or set AILFEM_CACHE_DIR to another folder."
    )
