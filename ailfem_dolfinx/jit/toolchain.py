"""Turns C code into a loaded module that keeps to IEEE arithmetic, whatever the environment says.

A step is rejected when it overflows or is undefined, so infinities and NaN have to stay visible.
"""

import ctypes
import math
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InstallationError

# These follow the user's flags, and so undo -Ofast, -ffast-math and its parts.
_STRICT = [
    "-O3",
    "-fno-fast-math",
    "-fno-unsafe-math-optimizations",
    "-fno-single-precision-constant",
]
# These gain speed and hide no overflow.
_FAST = ["-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
# With -pipe the compiler needs no room in the temporary folder.
_FLAGS = ["-std=c17", "-g0", "-w", "-pipe", "-shared", "-fPIC", *_STRICT, *_FAST]
# The command is made from the first four; GCC, Clang or the linker read the others.
_VARIABLES = (
    "CC",
    "CFLAGS",
    "CPPFLAGS",
    "LDFLAGS",
    "CCC_OVERRIDE_OPTIONS",
    "COMPILER_PATH",
    "CPATH",
    "C_INCLUDE_PATH",
    "GCC_EXEC_PREFIX",
    "LD_RUN_PATH",
    "LIBRARY_PATH",
)
# A compiler's wrapper can add flags after ours. So each module can show that it sees NaN and
# infinity, keeps the order of a sum, and divides in double precision.
_PROBE_HEAD = "int keeps_ieee(double undefined, double infinite, double large, double three)"
_PROBE = f"""
#include <math.h>
{_PROBE_HEAD}
{{
  volatile double lost = (three + large) - large, quotient = three / 10.0;
  return isnan(undefined) && isinf(infinite) && lost == 0 && quotient == 0.3;
}}
"""
_PROBE_ARGUMENTS = math.nan, math.inf, 1e100, 3.0
# More than C's fenv_t takes on any platform.
_FENV_BYTES = 512
# The types that a declaration may use, alone or as arrays.
_C_TYPES: dict[str, Any] = {
    "void": None,
    "double": ctypes.c_double,
    "int": ctypes.c_int,
    "int32_t": ctypes.c_int32,
    "uint32_t": ctypes.c_uint32,
    "int64_t": ctypes.c_int64,
    "uintptr_t": ctypes.c_size_t,
}


class BuildFailed(Exception):
    """The compiler has refused the code."""


class CSource(NamedTuple):
    """C code, the declarations of what Python may call, and further flags for the compiler."""

    code: str
    declarations: str
    flags: Sequence[str] = ()


def identity() -> str:
    """All that shapes a module apart from its source.

    The compiler's version is left out, so that a node without a compiler can use a warm cache.
    """
    return _machine() + repr(_variables())


def build(folder: Path, name: str, source: CSource) -> Path:
    """Compile a module in a folder, and return its file.

    It is a plain shared library, since Python's headers take longer to compile than most forms.
    """
    declarations = " ".join(f"{source.declarations}{_PROBE_HEAD};".split())
    code = folder / f"{name}.c"
    file = folder / f"{name}.so"
    code.write_text(f'{source.code}{_PROBE}const char *declarations = "{declarations}";\n')
    try:
        given = [os.environ.get(variable, "") for variable in ("CPPFLAGS", "CFLAGS", "LDFLAGS")]
        command = shlex.split(" ".join([os.environ.get("CC") or _default_compiler(), *given]))
    except ValueError as error:
        raise BuildFailed(error) from None
    # In a session of its own, the compiler outlives a Ctrl-C that the run only takes note of.
    done = subprocess.run(
        [*command, *_flags(), *source.flags, code, "-o", file, "-lm"],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        start_new_session=True,
    )
    if done.returncode:
        raise BuildFailed(done.stderr.strip()[:500] or f"exit code {done.returncode}")
    return file


def load(file: Path) -> ctypes.CDLL:
    """Load a module, and give its functions the types that it declares."""
    with _same_arithmetic():
        module = ctypes.CDLL(str(file))
    declarations = ctypes.c_char_p.in_dll(module, "declarations").value or b""
    for result, name, arguments in re.findall(r"(\w+) (\w+)\((.*?)\)", declarations.decode()):
        function = getattr(module, name)
        function.restype = _C_TYPES[result]
        function.argtypes = [_argument_type(a) for a in arguments.split(",") if a != "void"]
    return module


def _argument_type(declaration: str) -> Any:
    """The type of a number, or for a pointer that of a contiguous NumPy array."""
    scalar = next(_C_TYPES[word] for word in re.findall(r"\w+", declaration) if word in _C_TYPES)
    return _Pointer(scalar) if "*" in declaration else scalar


class _Pointer:
    """Passes a contiguous array. NumPy's `ndpointer` takes longer than a loop over a small mesh."""

    def __init__(self, scalar: Any) -> None:
        self._dtype = np.dtype(scalar)

    def from_param(self, array: np.ndarray) -> ctypes.c_void_p:
        """The array's address, for ctypes."""
        if array.dtype != self._dtype or not array.flags.c_contiguous:
            raise TypeError(f"A contiguous array of {self._dtype} is needed.")
        return ctypes.c_void_p(array.ctypes.data)


def _default_compiler() -> str:
    """The compiler that Python was built with, or else the first usual one that is installed."""
    names = [*(sysconfig.get_config_var("CC") or "").split()[:1], "cc", "gcc", "clang"]
    return next(filter(shutil.which, names), "cc")


def require_ieee(module: ctypes.CDLL) -> None:
    """Refuse a module that the compiler has given unsafe arithmetic in spite of our flags."""
    if not module.keeps_ieee(*_PROBE_ARGUMENTS):
        raise InstallationError(
            f"The C compiler breaks IEEE arithmetic{_settings()}, so overflow would go unnoticed. "
            "Take -ffast-math and its like out of the compiler's wrapper, or set CC to a plain "
            "gcc or clang."
        )


def failure(error: Exception) -> InstallationError:
    """The error for a module that cannot be built or loaded."""
    remedy = "Correct or unset these variables, or install" if _variables() else "Install"
    return InstallationError(
        f"A form could not be compiled or loaded{_settings()}: {error}. {remedy} a C compiler "
        "(Debian: gcc libc6-dev)."
    )


def _variables() -> dict[str, str]:
    """The environment's variables that affect the compiler."""
    return {name: os.environ[name] for name in _VARIABLES if name in os.environ}


def _settings() -> str:
    """The compiler's variables as a phrase for an error message; empty if none is set."""
    listing = ", ".join(f"{name}={value!r}" for name, value in _variables().items())
    return f" with {listing}" if listing else ""


@cache
def _machine() -> str:
    """A description of the processor, the C library and our flags, for the cache's key."""
    return repr([_features(), platform.machine(), platform.libc_ver(), _flags(), _PROBE])


@cache
def _features() -> str:
    """The processor's instruction sets."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((x for x in lines if x.startswith(("flags", "Features"))), "")
    except OSError:
        return ""


def _flags() -> list[str]:
    """The compiler's flags on this processor."""
    # Some compilers for other processors refuse these two flags.
    is_known = _features() and platform.machine() == "x86_64"
    return [*_FLAGS, "-march=native", "-mfpmath=sse"] if is_known else _FLAGS


@contextmanager
def _same_arithmetic() -> Iterator[None]:
    """Undo what a module's start-up code does to the processor's rounding and flushing."""
    library = ctypes.CDLL(None)
    state = ctypes.create_string_buffer(_FENV_BYTES)
    library.fegetenv(state)
    try:
        yield
    finally:
        library.fesetenv(state)
