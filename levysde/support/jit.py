"""Compiles the solvers' C kernels on first use, and keeps them in a cache that is safe to share."""

import atexit
import ctypes
import hashlib
import math
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path

from levysde.errors import SetupError

# NaN has to propagate, and sums have to keep their order, whatever $CC asks for or assumes by default.
# -fno-fast-math resets the two flags that follow it, which change no value.
FLAGS = (
    *("-O3", "-std=gnu11", "-shared", "-fPIC", "-fopenmp-simd"),
    *("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math"),
)
TUNINGS = (("-march=native", "-mprefer-vector-width=512"), ("-mcpu=native",), ())

# What IEEE 754 prescribes and a compiler's fast mode gives up: a C expression in x, an x, and the value.
_RULES = {
    "reorders sums": ("(x + 0x1.8p52) - 0x1.8p52", 2.25, 2.0),
    "reorders products": ("(x * 1e300) * 1e-300", 1e10, math.inf),
    "divides by multiplying with a reciprocal": ("x / 10", 3.0, 3 / 10),
    "assumes that no value is NaN": ("x != x", math.nan, 1.0),
}
_PROBES = "".join(
    f"\ndouble levysde_probe_{k}(double x) {{ return {formula}; }}\n"
    for k, (formula, _, _) in enumerate(_RULES.values())
)
_FENV_BYTES = 512  # room for any platform's fenv_t, which has 32 bytes on x86-64


def compiler() -> list[str] | None:
    """The command of the C compiler: $CC if that is set. None if there is none."""
    choices = (
        [shlex.split(os.environ["CC"])] if os.environ.get("CC", "").strip() else [["cc"], ["gcc"], ["clang"]]
    )
    return next((command for command in choices if shutil.which(command[0])), None)


@cache
def cache_folder() -> Path:
    """$CROSSCHECK_CACHE or the user's cache; failing those, a private folder for this process."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - never raises
    folder = Path(os.environ.get("CROSSCHECK_CACHE") or Path(home, "levy-crosscheck")).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="levy-crosscheck-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@cache
def processor() -> str:
    """What tells apart the machines that may share one cache."""
    try:
        with Path("/proc/cpuinfo").open() as info:
            return next(line for line in info if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.platform()


def _identity(command: list[str]) -> str:
    """What tells compilers apart: the command, and the file behind each word of it that is a program."""
    programs = [Path(found).resolve() for found in map(shutil.which, command) if found]
    return repr([command, *((str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in programs)])


def _digest(*parts: str) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:32]


@contextmanager
def floating_point_kept() -> Iterator[None]:
    """Restore this thread's floating-point modes afterwards.

    A library that was linked with -ffast-math or -Ofast turns on flush-to-zero as it is loaded.
    """
    process, modes = ctypes.CDLL(None), ctypes.create_string_buffer(_FENV_BYTES)
    process.fegetenv(modes)
    try:
        yield
    finally:
        process.fesetenv(modes)


def _open(library: Path) -> ctypes.CDLL:
    with floating_point_kept():
        return ctypes.CDLL(str(library))


@lru_cache(maxsize=256)
def load(source: str) -> ctypes.CDLL:
    """The library that a C source compiles to; a `SetupError` if it cannot be built here.

    Each build has its own folder and enters the cache by a rename, with a checksum, so processes
    that start together or are killed halfway cannot leave anything that is later loaded. It enters only
    if its arithmetic proves strict. So a machine without a compiler may take any compiler's build.
    """
    folder, command = cache_folder(), compiler()
    name = _digest(source, _PROBES, *FLAGS, processor())
    try:
        if command is None:
            library = next(filter(_intact, sorted(folder.glob(f"{name}-*.so"))), None)
            if library is None:
                raise SetupError("no C compiler was found (install gcc or clang, or set CC)")
        else:
            library = folder / f"{name}-{_digest(_identity(command))}.so"
            if not _intact(library):
                _build(command, source + _PROBES, library)
        return _open(library)
    except OSError as error:
        raise SetupError(f"a compiled kernel cannot be kept in {folder}: {error}") from None


def _intact(library: Path) -> bool:
    data = library.read_bytes() if library.exists() else b""
    return hashlib.sha256(data[:-32]).digest() == data[-32:]


def _require_strict(command: list[str], library: ctypes.CDLL) -> None:
    for k, (fault, (_, x, expected)) in enumerate(_RULES.items()):
        probe = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)((f"levysde_probe_{k}", library))
        if probe(x) != expected:
            raise SetupError(
                f"the C compiler {shlex.join(command)!r} {fault} in spite of -fno-fast-math, which would "
                "give wrong numbers (set CC to one with strict arithmetic, such as plain gcc or clang)"
            )


def _build(command: list[str], source: str, library: Path) -> None:
    # NFS cannot remove a folder that holds a library which was loaded and then refused.
    with tempfile.TemporaryDirectory(
        dir=library.parent, prefix="build-", ignore_cleanup_errors=True
    ) as folder:
        built = Path(folder, "kernel.so")
        Path(folder, "kernel.c").write_text(source, encoding="utf-8")
        for tuning in TUNINGS:
            arguments = [*command, *FLAGS, *tuning, "kernel.c", "-o", built.name, "-lm"]
            done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, errors="replace")
            if done.returncode == 0:
                data = built.read_bytes()
                built.write_bytes(data + hashlib.sha256(data).digest())
                _require_strict(command, _open(built))
                built.replace(library)
                return
    raise SetupError(f"the C compiler {command[0]!r} failed: {done.stderr.strip()[-300:]}")
