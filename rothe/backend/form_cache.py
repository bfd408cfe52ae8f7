"""Compiles UFL once for each kind of processor, and keeps the library."""

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import ufl

from levysde import SetupError
from levysde.support import jit
from levysde.support.arrays import Array
from rothe.backend.startup import MPI, dolfinx

Compile = Callable[[dict[str, Any]], Any]  # from the options of DOLFINx's compiler


@contextlib.contextmanager
def _readable_home(folder: Path) -> Iterator[None]:
    """FFCx looks for options in the user's home, and fails on one that it cannot read."""
    unset = "XDG_CONFIG_HOME" not in os.environ
    if unset and not os.access(os.path.expanduser("~/.config"), os.R_OK):  # noqa: PTH111
        os.environ["XDG_CONFIG_HOME"] = str(folder)
    try:
        yield
    finally:
        if unset:
            os.environ.pop("XDG_CONFIG_HOME", None)


def _build(compile: Compile, folder: Path, tuning: tuple[str, ...]) -> Any:
    """FFCx compiles into that folder, or loads from there."""
    options = {"cache_dir": folder, "timeout": 1, "cffi_extra_compile_args": [*jit.FLAGS, "-g0", *tuning]}
    with _readable_home(folder), jit.floating_point_kept():
        return compile(options)


def _checksum(folder: Path) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(folder.glob("*.so")))).hexdigest()


def _cached(compile: Compile, signature: str) -> Any:
    """Compile in a private folder that then enters the cache by a rename, with a checksum.

    FFCx's own cache would wait on what a killed compile leaves behind, and load half a library. Nor does
    it tell processors apart, so it would hand one node the code that was tuned for another.
    """
    key = hashlib.sha256(repr((signature, jit.FLAGS, jit.processor())).encode()).hexdigest()[:24]
    name = f"form-{dolfinx.__version__}-{sys.implementation.cache_tag}-{key}"
    kept = jit.cache_folder() / name
    if kept.is_dir():
        with contextlib.suppress(Exception):  # whatever is wrong with it, it is built afresh
            checksum, *tuning = (kept / "checksum").read_text().split()
            if checksum == _checksum(kept):
                return _build(compile, kept, tuple(tuning))
        shutil.rmtree(kept, ignore_errors=True)
    if jit.compiler() is None:
        raise SetupError("no C compiler was found (install gcc or clang, or set CC)")
    for options in jit.TUNINGS:
        try:
            with tempfile.TemporaryDirectory(dir=kept.parent, prefix="build-") as folder:
                built = Path(folder, name)
                compiled = _build(compile, built, options)
                (built / "checksum").write_text(" ".join([_checksum(built), *options]))
                with contextlib.suppress(OSError):  # another process was first
                    built.rename(kept)
            return compiled
        except Exception as error:  # the compiler may not know these options
            fault = str(error).strip()[-300:]
    raise SetupError(f"its form could not be compiled: {fault}")


def compile_form(form: Any) -> Any:
    """A form as `dolfinx.fem.create_form` takes it."""
    return _cached(lambda o: dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=o), form.signature())


def compile_expression(expression: Any, points: Array) -> Any:
    """The address of the kernel that evaluates an expression at those points of the reference cell."""

    def compile(options: dict[str, Any]) -> Any:
        kernel, module, _ = dolfinx.jit.ffcx_jit(MPI.COMM_SELF, (expression, points), jit_options=options)
        return module.ffi.cast("uintptr_t", module.ffi.addressof(kernel))

    return _cached(compile, (expression * ufl.dx).signature() + points.tobytes().hex())
