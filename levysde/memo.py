"""Remembers what has been worked out about a problem, for all the runs that differ only in effort."""

from collections.abc import Callable
from copy import copy
from functools import lru_cache, wraps
from typing import Concatenate, ParamSpec, TypeVar

from levysde.case import Case

P = ParamSpec("P")
T = TypeVar("T")

_EFFORT = {"seed": 0, "paths": None, "tolerance": None, "confidence": 0.99, "title": ""}


def per_problem(function: Callable[Concatenate[Case, P], T]) -> Callable[Concatenate[Case, P], T]:
    """Cache a function of a case that does not read its seed, paths, tolerance, confidence or title."""
    cached: Callable[..., T] = lru_cache(maxsize=16)(function)

    @wraps(function)
    def lookup(case: Case, /, *args: P.args, **keywords: P.kwargs) -> T:
        problem = copy(case)
        vars(problem).update(_EFFORT)
        return cached(problem, *args, **keywords)

    return lookup
