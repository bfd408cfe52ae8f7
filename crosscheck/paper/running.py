"""`reproduce`: the command of the same name, as a Python call."""

import time
from collections.abc import Sequence
from importlib import import_module
from os import PathLike
from pathlib import Path

from threadpoolctl import threadpool_limits

from crosscheck.paper.lab import Lab
from crosscheck.paper.records import Study
from crosscheck.paper.reproduction import EFFORTS, EffortLevel, Reproduction, claim_for_studies
from crosscheck.paper.studies import NAMES
from crosscheck.results import provenance
from crosscheck.results.folder import DEFAULT_FIGURES, figure_formats
from levysde import CaseError
from levysde.errors import quote, suggestion
from levysde.support import ranks
from levysde.support.ranks import Comm, Progress
from levysde.support.validation import as_list, whole_number


def chosen(studies: str | Sequence[str] | None) -> tuple[str, ...]:
    """The studies' proper names in the order of the paper; all of them if none is given."""
    typed = {str(name).strip().lower().replace("-", "_"): name for name in as_list(studies or NAMES)}
    for name, spelt in typed.items():
        if name not in NAMES:
            raise CaseError(f"there is no study {quote(spelt)}. {suggestion(name, NAMES)}")
    return tuple(name for name in NAMES if name in typed)


def reproduce(
    studies: str | Sequence[str] | None = None,
    *,
    effort: EffortLevel = "standard",
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    figures: Sequence[str] = DEFAULT_FIGURES,
    threads: int | None = None,
    comm: Comm = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Measure the paper's claims, and compare each finding with the documented one.

    Timings aside, a study's numbers depend on `seed` and `effort` alone: not on the other studies chosen,
    nor on threads or ranks.

    Args:
        studies: a name or several, as `crosscheck reproduce --list` gives them; by default all.
        effort: "full" takes ten times the paths. "quick" takes a quarter, and may leave a finding open.
        out: a folder for report.html, reproduction.json, the CSV files and the figures.
            Without it nothing is written.
        overwrite: replace what is in `out` even if it is another result, or a larger reproduction.
        figures: the formats in which figures are saved, out of "svg", "pdf" and "png".
        threads: by default every core, or one for each rank of `comm`.
        comm: an mpi4py communicator, all of whose ranks make this call and get the same findings.
        progress: called before each study with its name and the share of the studies that are finished.
    """
    started, names, formats = time.monotonic(), chosen(studies), figure_formats(figures)
    if effort not in EFFORTS:
        raise CaseError(f"effort cannot be {quote(effort)}. {suggestion(str(effort), EFFORTS)}")
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    threads = ranks.thread_count(threads, comm)
    if out is not None:
        ranks.on_root(comm, lambda: claim_for_studies(Path(out), names, effort, overwrite))

    measures = {name: import_module(f"crosscheck.paper.studies.{name}").measure for name in names}
    done: dict[str, Study] = {}
    with threadpool_limits(1):  # BLAS rounds differently on another number of threads
        for name, measure in measures.items():
            if progress is not None:
                progress(f"Study {name}", len(done) / len(names))
            done[name] = measure(Lab(name, seed, EFFORTS[effort], threads, comm))
    reproduction = Reproduction(
        studies=done,
        effort=effort,
        seed=seed,
        ranks=ranks.size(comm),
        threads=threads,
        seconds=round(time.monotonic() - started, 1),
        created=provenance.now(),
        versions=provenance.versions(),
    )
    if out is not None:
        ranks.on_root(comm, lambda: reproduction.save(out, overwrite=overwrite, figures=formats))
    return reproduction
