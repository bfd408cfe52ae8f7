"""Compiles the solvers' C kernels on first use, and keeps them in a cache that is safe to share."""

import atexit
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from functools import cache, lru_cache
from pathlib import Path

from levysde.errors import SetupError

# No -ffast-math: NaN has to propagate, and sums have to keep their order.
_FLAGS = ("-O3", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd")
_TUNINGS = (("-march=native", "-mprefer-vector-width=512"), ("-mcpu=native",), ())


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
def _processor() -> str:
    """What tells apart the machines that may share one cache."""
    try:
        with Path("/proc/cpuinfo").open() as info:
            return next(line for line in info if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.platform()


@lru_cache(maxsize=256)
def load(source: str) -> ctypes.CDLL:
    """The library that a C source compiles to; a `SetupError` if it cannot be built here.

    Each build has its own folder and enters the cache by a rename, with a checksum, so processes
    that start together or are killed halfway cannot leave anything that is later loaded.
    """
    name = hashlib.sha256("\n".join([source, *_FLAGS, _processor()]).encode()).hexdigest()[:32]
    library = cache_folder() / f"{name}.so"
    try:
        if not _intact(library):
            _build(source, library)
        return ctypes.CDLL(str(library))
    except OSError as error:
        raise SetupError(f"a compiled kernel cannot be kept in {library.parent}: {error}") from None


def _intact(library: Path) -> bool:
    data = library.read_bytes() if library.exists() else b""
    return hashlib.sha256(data[:-32]).digest() == data[-32:]


def _build(source: str, library: Path) -> None:
    command = compiler()
    if command is None:
        raise SetupError("no C compiler was found (install gcc or clang, or set CC)")
    with tempfile.TemporaryDirectory(dir=library.parent, prefix="build-") as folder:
        built = Path(folder, "kernel.so")
        Path(folder, "kernel.c").write_text(source, encoding="utf-8")
        for tuning in _TUNINGS:
            arguments = [*command, *_FLAGS, *tuning, "kernel.c", "-o", built.name, "-lm"]
            done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True, errors="replace")
            if done.returncode == 0:
                data = built.read_bytes()
                built.write_bytes(data + hashlib.sha256(data).digest())
                built.replace(library)
                return
    raise SetupError(f"the C compiler {command[0]!r} failed: {done.stderr.strip()[-300:]}")
