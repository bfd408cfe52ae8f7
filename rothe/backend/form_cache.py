"""Compiles a form once for each machine, and keeps the library."""

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from levysde import SetupError
from levysde.support import jit
from rothe.backend.startup import MPI, dolfinx


def _build(form: Any, folder: Path) -> Any:
    """FFCx compiles the form into that folder, or loads it from there."""
    options = {"cache_dir": folder, "timeout": 1, "cffi_extra_compile_args": ["-O2", "-g0", "-fno-fast-math"]}
    chosen = os.environ.get("XDG_CONFIG_HOME")
    if chosen is None and not os.access(os.path.expanduser("~/.config"), os.R_OK):  # noqa: PTH111
        os.environ["XDG_CONFIG_HOME"] = str(folder)  # FFCx fails on a home that it cannot read
    try:
        with jit.floating_point_kept():
            return dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
    finally:
        if chosen is None:
            os.environ.pop("XDG_CONFIG_HOME", None)


def _checksum(folder: Path) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(folder.glob("*.so")))).hexdigest()


def compile_form(form: Any) -> Any:
    """Compile in a private folder that then enters the cache by a rename, with a checksum.

    FFCx's own cache would wait on what a killed compile leaves behind, and load half a library.
    """
    name = f"form-{dolfinx.__version__}-{sys.implementation.cache_tag}-{form.signature()[:24]}"
    kept = jit.cache_folder() / name
    if kept.is_dir():
        with contextlib.suppress(Exception):  # whatever is wrong with it, it is built afresh
            if (kept / "checksum").read_text() == _checksum(kept):
                return _build(form, kept)
        shutil.rmtree(kept, ignore_errors=True)
    if jit.compiler() is None:
        raise SetupError("no C compiler was found (install gcc or clang, or set CC)")
    try:
        with tempfile.TemporaryDirectory(dir=kept.parent, prefix="build-") as folder:
            built = Path(folder, name)
            compiled = _build(form, built)
            (built / "checksum").write_text(_checksum(built))
            with contextlib.suppress(OSError):  # another process was first
                built.rename(kept)
    except Exception as error:
        raise SetupError(f"its form could not be compiled: {str(error).strip()[-300:]}") from None
    return compiled
