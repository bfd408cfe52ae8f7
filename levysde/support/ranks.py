"""The little that both solvers need from MPI. A communicator of None is this process alone."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from levysde import limits
from levysde.errors import CaseError, SetupError, quote
from levysde.support.cores import local_cores
from levysde.support.validation import whole_number

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    Comm: TypeAlias = Intracomm | None
else:
    Comm = Any

T = TypeVar("T")

# Called now and then with what is being done and the share of it that is finished, if known.
Progress: TypeAlias = Callable[[str, float | None], None]


def rank(comm: Comm) -> int:
    return 0 if comm is None else comm.rank


def size(comm: Comm) -> int:
    return 1 if comm is None else comm.size


def on_each(comm: Comm, work: Callable[[], T]) -> list[T]:
    """Every rank's result of `work`, on every rank. A user's error on any is raised on all."""
    if comm is None or comm.size == 1:
        return [work()]
    outcome: Any
    try:
        outcome = work()
    except (CaseError, SetupError) as error:
        outcome = error
    outcomes = comm.allgather(outcome)
    for outcome in outcomes:
        if isinstance(outcome, CaseError | SetupError):
            raise outcome
    return outcomes


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """The result of `work`, done on rank 0 alone, on every rank."""
    return on_each(comm, lambda: work() if rank(comm) == 0 else None)[0]  # type: ignore[return-value]


def on_all(comm: Comm, work: Callable[[], T]) -> T:
    """This rank's result of `work`. A user's error on any rank is raised on all."""
    kept: list[T] = []
    on_each(comm, lambda: kept.append(work()))
    return kept[0]


def _entries(value: object, name: str = "") -> Iterator[tuple[str, object]]:
    """The leaves of nested mappings, each with a name such as "driver[0].sigma"."""
    if isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _entries(entry, f"{name}.{key}" if name else str(key))
    elif isinstance(value, list) and value and all(isinstance(entry, Mapping) for entry in value):
        for k, entry in enumerate(value):
            yield from _entries(entry, f"{name}[{k}]")
    else:
        yield name, value


def require_same(comm: Comm, what: str, value: object) -> None:
    """Raise a `SetupError` on every rank unless all hold the same `value`.

    Ranks add up their work, so different inputs would be mixed into one wrong answer. `what` is a plural,
    such as "options". `value` is plain data, and of a mapping the first key that differs is named.
    """
    if comm is None or comm.size == 1:
        return
    first, *others = comm.allgather(dict(_entries(value)))
    for number, other in enumerate(others, 1):
        for name in first | other:
            pair = first.get(name), other.get(name)
            if pair[0] != pair[1] and repr(pair[0]) != repr(pair[1]):  # NaN is not equal to itself
                here, there = ("not given" if entry is None else quote(entry) for entry in pair)
                raise SetupError(
                    f"the ranks were given different {what}: {name or 'it'} is {here} on rank 0 and {there} "
                    f"on rank {number}. The ranks of one launch share one job, so give them all the same. "
                    "For a case on each task add --alone, or use `crosscheck batch`."
                )


def dealt(comm: Comm, work: Callable[[Any], T], items: Sequence[Any], threads: int = 1) -> list[T]:
    """The result of `work` on each item, on every rank. The items are dealt to the ranks in turn."""

    def own() -> list[T]:
        share = items[rank(comm) :: size(comm)]
        if threads == 1 or len(share) < 2:
            return list(map(work, share))
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(work, share))

    shares = on_each(comm, own)
    return [shares[k % len(shares)][k // len(shares)] for k in range(len(items))]


def thread_count(threads: object, comm: Comm) -> int:
    """The threads that were asked for; by default every core, or one for each rank of a communicator."""
    if threads is None:
        return local_cores() if comm is None else 1
    return whole_number("threads", threads, 1, limits.THREADS)
