"""`run`, `solve` and `simulate`: the commands of the same names, as Python calls."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Literal

from crosscheck.job import Backend, Job
from crosscheck.judging.explanation import first_values
from crosscheck.results.folder import DEFAULT_FIGURES, PARAVIEW, opened
from crosscheck.results.result import Result
from crosscheck.results.source import CaseLike
from levysde import CaseError
from levysde.support import ranks
from levysde.support.ranks import Comm, Progress
from levysde.support.validation import POSITIVE


def _positive(name: str, value: float | None) -> float | None:
    return None if value is None else POSITIVE(name, value)


def _output(
    out: str | PathLike[str] | None, overwrite: bool, report: bool, figures: Sequence[str]
) -> dict[str, object]:
    """The options of the output, as ranks compare them."""
    return {
        "out": out and str(Path(out)),
        "overwrite": overwrite,
        "report": report,
        "figures": tuple(figures),
    }


def run(
    case: CaseLike,
    *,
    against: str | PathLike[str] | None = None,
    spectral: bool | None = None,
    backend: Backend | None = None,
    budget: float | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    report: bool = True,
    figures: Sequence[str] = DEFAULT_FIGURES,
    threads: int | None = None,
    comm: Comm = None,
    progress: Progress | None = None,
    preview: Callable[[str], None] | None = None,
) -> Result:
    """Solve the case by Rothe's method and by Monte Carlo, and decide whether the two agree.

    Args:
        case: a `levysde.Case`, a case file, or a stored result.json whose case is to be run again.
        against: a table of another solver's values, which are judged in place of Rothe's.
        spectral: whether to ask the spectral reference too; by default only if the case is not confirmed.
        backend: Rothe's, "dolfinx" or "scipy"; by default the best that is installed.
        budget: the most steps of the chain that Monte Carlo may spend on meeting the tolerance.
        out: a folder for result.json, table.csv, report.html, the figures and the checkpoint.
            Without it nothing is written.
        overwrite: replace what is in `out` even if it is not a result of this case.
        report: False leaves out report.html and the figures.
        figures: the formats in which figures are saved, out of "svg", "pdf" and "png".
        threads: by default every core, or one for each rank of `comm`.
        comm: an mpi4py communicator, all of whose ranks make this call and get the same result.
        progress: called now and then with what is being done, and the share finished if that is known.
        preview: called before Monte Carlo starts, with a few lines of text that give Rothe's values.

    Raises:
        levysde.CaseError: the input is wrong, or the case cannot be solved.
        levysde.SetupError: the machine cannot do it, `out` cannot be written, or the ranks differ
            in their case or options.
    """
    budget = _positive("budget", budget)
    shared = {
        "against": against and str(Path(against)),
        "spectral": spectral,
        "backend": backend,
        "budget": budget,
    } | _output(out, overwrite, report, figures)
    job = Job("run", case, threads, comm, progress, rothe=against is None, shared=shared)
    if against is not None:
        job.read_table(Path(against))
    with opened(out, job.case, overwrite, figures if report else None, comm, keep=against) as folder:
        if against is None:
            job.solve(None, backend)
            if preview and job.other:
                preview(first_values(job.case, job.other))
        with folder.preparing_report():
            job.simulate("exact", budget, folder.checkpoint)
        return folder.store(job.conclude(spectral))


def solve(
    case: CaseLike,
    *,
    accuracy: float | None = None,
    backend: Backend | None = None,
    paraview: bool = False,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    report: bool = True,
    figures: Sequence[str] = DEFAULT_FIGURES,
    threads: int | None = None,
    comm: Comm = None,
    progress: Progress | None = None,
) -> Result:
    """Rothe's method alone, refined until its error estimate is below `accuracy`.

    `accuracy` is absolute; by default it is 1e-6 of the payoff's scale for one state and 1e-4 for two.
    `paraview` also writes the iterates to `out`/paraview. The other arguments are those of `run`.
    For the iterates as functions, call `rothe.solve`.
    """
    if paraview and out is None:
        raise CaseError("paraview=True needs a folder to write to. Give out as well.")
    accuracy = _positive("accuracy", accuracy)
    shared = {"accuracy": accuracy, "backend": backend, "paraview": paraview} | _output(
        out, overwrite, report, figures
    )
    job = Job("solve", case, threads, comm, progress, rothe=True, shared=shared)
    with opened(out, job.case, overwrite, figures if report else None, comm) as folder:
        solution = job.solve(accuracy, backend)
        result = folder.store(job.conclude(spectral=False))
        if paraview and out is not None:
            ranks.on_root(comm, lambda: solution.write_paraview(Path(out, PARAVIEW)))
        return result


def simulate(
    case: CaseLike,
    *,
    law: Literal["exact", "chain"] = "exact",
    budget: float | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    report: bool = True,
    figures: Sequence[str] = DEFAULT_FIGURES,
    threads: int | None = None,
    comm: Comm = None,
    progress: Progress | None = None,
) -> Result:
    """Monte Carlo alone, to half the case's tolerance unless the case fixes the paths.

    `law="chain"` gives the means of the paper's plain chain in place of E f(Y_{t_i}). The other arguments
    are those of `run`.
    """
    budget = _positive("budget", budget)
    shared = {"law": law, "budget": budget} | _output(out, overwrite, report, figures)
    job = Job("simulate", case, threads, comm, progress, rothe=False, shared=shared)
    with opened(out, job.case, overwrite, figures if report else None, comm) as folder:
        with folder.preparing_report():
            job.simulate(law, budget, folder.checkpoint)
        return folder.store(job.conclude(spectral=False))
