"""What the compiled loops over landing places share: their loading, and their threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from itertools import pairwise
from typing import Any

from levysde import SetupError
from levysde.support import jit

_LANDINGS_PER_THREAD = 200_000  # fewer are not worth starting one


def load(name: str, **constants: int) -> Any:
    """The library of that C file with those constants defined, or None where there is no compiler."""
    definitions = "".join(f"#define {key} {value}\n" for key, value in constants.items())
    try:
        return jit.load(definitions + files("rothe.generator").joinpath(name).read_text())
    except SetupError:
        return None


def worthwhile(threads: int, landings: int) -> int:
    """How many of the threads to use for so many landing places."""
    return max(1, min(threads, landings // _LANDINGS_PER_THREAD))


def in_shares(work: Callable[[slice], None], count: int, threads: int, unit: int = 1) -> None:
    """Do the work on a share of so many items in each thread. The shares start at multiples of the unit."""
    starts = [count * k // threads // unit * unit for k in range(threads)]
    shares = [slice(*ends) for ends in pairwise([*starts, count])]
    if threads == 1:
        work(*shares)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, shares))
