"""Decides whether Rothe's iterates and Monte Carlo agree: u_i(x) = E_x f(Y_{t_i}).

Each name is imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from crosscheck.api import run, simulate, solve
    from crosscheck.batch import BatchSummary, run_batch
    from crosscheck.checkup import doctor
    from crosscheck.judging.verdict import judge
    from crosscheck.paper import Reproduction, reproduce
    from crosscheck.reporting import report
    from crosscheck.results.result import Result, Row, load_result
    from crosscheck.shipped import example_files

__all__ = [
    "BatchSummary",
    "Reproduction",
    "Result",
    "Row",
    "doctor",
    "example_files",
    "judge",
    "load_result",
    "report",
    "reproduce",
    "run",
    "run_batch",
    "simulate",
    "solve",
]

_HOMES = {
    "BatchSummary": "batch",
    "Reproduction": "paper",
    "Result": "results.result",
    "Row": "results.result",
    "doctor": "checkup",
    "example_files": "shipped",
    "judge": "judging.verdict",
    "load_result": "results.result",
    "report": "reporting",
    "reproduce": "paper",
    "run": "api",
    "run_batch": "batch",
    "simulate": "api",
    "solve": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'crosscheck' has no attribute {name!r}")
    return getattr(import_module(f"crosscheck.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
