"""What a reviewer needs to repeat a result: the versions and the command."""

import os
import platform
import shlex
import sys
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from importlib import metadata

from crosscheck.results.result import FILE_NAME
from crosscheck.results.source import Source

_LIBRARIES = ("numpy", "scipy", "basix", "dolfinx", "petsc4py", "mpi4py")


@cache
def own_version() -> str:
    try:
        return metadata.version("levy-crosscheck")
    except metadata.PackageNotFoundError:
        return "not installed"


def versions() -> dict[str, str]:
    """Of this package, Python, and the numerical libraries that have been loaded."""
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in _LIBRARIES}
    return {
        "levy-crosscheck": own_version(),
        "python": platform.python_version(),
        **{name: str(version) for name, version in loaded.items() if version},
        "platform": f"{platform.system()} {platform.machine()}",
    }


def threads(count: int) -> dict[str, str]:
    """The threads of each rank, and variables such as OMP_NUM_THREADS, on which BLAS's rounding depends."""
    pools = {name: os.environ[name] for name in sorted(os.environ) if name.endswith("_NUM_THREADS")}
    return {"each rank": str(count), **pools}


def _not_an_option(word: object) -> str:
    return f"./{word}" if str(word).startswith("-") else str(word)


def repeat_command(command: str, source: Source, options: Mapping[str, object]) -> str | None:
    """A case that came from no file is run from its stored result. One with Python functions cannot be."""
    if not source.case.all_formulas:
        return None
    words = ["crosscheck", command, _not_an_option(source.path or FILE_NAME)]
    for name, value in source.parameters.items():
        words += ["--set", f"{name}={value}"]
    for name, value in {**source.overrides, **options}.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif value is not None:
            words += [f"--{flag}", ",".join(value) if isinstance(value, list) else _not_an_option(value)]
    return shlex.join(words)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
