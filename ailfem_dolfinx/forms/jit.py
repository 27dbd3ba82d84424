"""Compiles forms and expressions into a cache that jobs and machines can share.

FFCx's own cache takes a lock file, which a killed job leaves behind. Here a kernel is built in a
private folder, which one rename then publishes. Kernels use the processor's whole instruction
set, so the cache is keyed by that too.
"""

import errno
import hashlib
import os
import platform
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import basix
import cffi
import ffcx.codegeneration.jit
import ffcx.naming
import ffcx.options
import ufl

from .. import native
from ..errors import AilfemError, InstallationError, ProblemError
from ..parallel import Array, Comm, shared_errors
from . import lookup
from .body import Bending, straightened

# No -ffast-math: overflow has to stay visible, so that a step can be rejected.
_FLAGS = ["-O3", "-g0", "-w", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast"]
# FFCx's default tolerances would round basis values of high degree, and points near a vertex.
_OPTIONS = {"scalar_type": "float64", "table_rtol": 1e-13, "table_atol": 1e-13}
# For any option that is left open, FFCx would read the user's ffcx_options.json.
_DEFAULTS = {name: entry[1] for name, entry in ffcx.options.FFCX_DEFAULT_OPTIONS.items()}
_ROOM_TO_COMPILE = 2 * 10**7
_loaded: dict[str, tuple[Any, Any]] = {}


class Kernel:
    """A compiled form, or an expression compiled at reference points. It fits any mesh.

    Attributes:
        straight: A faster kernel for the straight cells, if this one holds the curved map. Each of
            the two then integrates over a list of cells.
    """

    def __init__(self, comm: Comm, source: Any, points: Array | None = None) -> None:
        self.straight: Kernel | None = None
        if any(isinstance(c, Bending) for c in ufl.algorithms.extract_coefficients(source)):
            plain = (
                straightened(source) if points is not None else _listed(source, is_straight=True)
            )
            self.straight = Kernel(comm, plain, points)
            source = source if points is not None else _listed(source, is_straight=False)
        self.shape: tuple[int, ...] = () if points is None else source.ufl_shape
        self.points = points
        flags = _target()[1]
        if lookup.has_lookups(source):
            source, flags = lookup.lowered(source), [*flags, *_with_lookups()]
        item = source if points is None else (source, points)
        # Rank 0 goes first, so that the others find its kernel if they see the same cache.
        for turn in (comm.rank == 0, comm.rank > 0):
            with shared_errors(comm):
                if turn:
                    compiled, module = _load(item, flags)
        self.address = int(module.ffi.cast("uintptr_t", module.ffi.addressof(compiled)))
        if points is None:
            coefficients, constants = source.coefficients(), source.constants()
        else:
            coefficients = ufl.algorithms.extract_coefficients(source)
            constants = ufl.algorithms.analysis.extract_constants(source)
        positions = compiled.original_coefficient_positions
        self.coefficients = [coefficients[positions[i]] for i in range(compiled.num_coefficients)]
        self.constants = [native.constant(constant.value) for constant in constants]


def _listed(form: ufl.Form, is_straight: bool) -> ufl.Form:
    """A form over listed cells. An integral may ask for another rule on the straight ones."""
    integrals = []
    for integral in form.integrals():
        metadata, integrand = dict(integral.metadata()), integral.integrand()
        if (rule := metadata.pop("straight", None)) and is_straight:
            metadata = rule
        where = 0 if integral.integral_type() == "cell" else integral.subdomain_id()
        integrand = straightened(integrand) if is_straight else integrand
        integrals.append(integral.reconstruct(integrand, subdomain_id=where, metadata=metadata))
    return ufl.Form(integrals)


def cache_folder() -> Path:
    """Where kernels are kept."""
    if chosen := os.environ.get("AILFEM_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ailfem"


@cache
def _target() -> tuple[str, list[str]]:
    """What a kernel built here needs from a machine, and the compiler's flags."""
    try:
        with open("/proc/cpuinfo") as lines:
            features = next((x for x in lines if x.startswith(("flags", "Features"))), "")
    except OSError:
        features = ""
    # Some compilers for other processors refuse that flag.
    flags = [*_FLAGS, "-march=native"] if features and platform.machine() == "x86_64" else _FLAGS
    system = [platform.machine(), platform.libc_ver(), sys.version, basix.__version__]
    return repr([features, flags, _OPTIONS, system]), flags


@cache
def _with_lookups() -> list[str]:
    """The flags for a kernel with tables. They name the header's contents, for the cache's sake."""
    digest = hashlib.sha256(lookup.HEADER.read_bytes()).hexdigest()[:16]
    return ["-include", str(lookup.HEADER), f"-DAILFEM_HEADER=0x{digest}"]


def _load(item: Any, flags: list[str]) -> tuple[Any, Any]:
    points = "" if isinstance(item, ufl.Form) else hashlib.sha256(item[1].tobytes()).hexdigest()
    key = ffcx.naming.compute_signature(
        [item], _target()[0] + points + "".join(flags[len(_target()[1]) :])
    )
    if key not in _loaded:
        folder = cache_folder() / key
        if os.path.isdir(folder):
            _loaded[key] = _compile(item, flags, folder)
        else:
            _loaded[key] = _build_and_publish(item, flags, folder)
    return _loaded[key]


def _build_and_publish(item: Any, flags: list[str], folder: Path) -> tuple[Any, Any]:
    private = _private_folder(folder.parent)
    try:
        built = _compile(item, flags, private)
        for leftover in private.glob("*.o"):
            leftover.unlink()
        private.chmod(0o755)
        with suppress(OSError):  # another job was faster
            private.rename(folder)
        return built
    finally:
        shutil.rmtree(private, ignore_errors=True)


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


def _compile(item: Any, flags: list[str], folder: Path) -> tuple[Any, Any]:
    jit = ffcx.codegeneration.jit
    compile_items = jit.compile_forms if isinstance(item, ufl.Form) else jit.compile_expressions
    try:
        compiled, module, _ = compile_items(
            [item], options=_DEFAULTS | _OPTIONS, cache_dir=folder, cffi_extra_compile_args=flags
        )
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
    except Exception as error:
        raise ProblemError(
            f"FFCx cannot compile the problem's expressions ({error}). Build them from u, x, "
            "numbers and UFL's mathematical functions."
        ) from error
    return compiled[0], module
