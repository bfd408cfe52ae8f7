"""Standard output and standard error: text, and progress on long work."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from crosscheck.parallel.launch import Comm
from crosscheck.results.wording import duration

_QUIET_SECONDS = 2.0  # work that is shorter shows no progress
_LOG_SECONDS = 15.0  # between lines of progress where there is no terminal
_LONG_SECONDS = 10.0  # a run that ends sooner keeps its first values for its result
_TREND_SECONDS = 1.0  # over which the share must have grown before the time left is forecast


def emit(text: str, comm: Comm = None) -> None:
    """Write to standard output on rank 0. A reader that has left, as `head` does, changes no exit status."""
    if comm is not None and comm.rank > 0:
        return
    try:
        print(text, end="", flush=True)
    except OSError as error:
        with open(os.devnull, "w") as nowhere:  # noqa: PTH123 - so that Python's last flush cannot fail too
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            from levysde import SetupError

            raise SetupError(f"standard output cannot be written: {error.strerror}.") from None


@contextmanager
def output_reserved() -> Iterator[None]:
    """Send whatever libraries print meanwhile, from Python or from C, to standard error."""
    if sys.stdout is None or sys.stderr is None:
        yield
        return
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)


class Display:
    """A `progress` argument. It adds the time left, and shows first values once the run proves long.

    `update` takes what is being done, its share, and the time left in words; `say` writes lines that stay.
    """

    def __init__(self, update: Callable[[str, float | None, str], None], say: Callable[[str], None]) -> None:
        self._update, self._say = update, say
        self._started = time.monotonic()
        self._since: tuple[float, float] | None = None  # the time and the share at which the trend begins
        self._held: str | None = None
        self._forecast_owed = False

    def preview(self, text: str) -> None:
        self._held, self._forecast_owed = text, True
        self._release(None)

    def __call__(self, doing: str, share: float | None) -> None:
        left = self._seconds_left(share)
        self._release(left)
        self._update(doing, share, "" if left is None else f"about {duration(left)} left")

    def _seconds_left(self, share: float | None) -> float | None:
        now = time.monotonic()
        if share is None or self._since is None or share < self._since[1]:
            self._since = None if share is None else (now, share)
            return None
        elapsed, gained = now - self._since[0], share - self._since[1]
        return elapsed * (1 - share) / gained if gained > 0 and elapsed >= _TREND_SECONDS else None

    def _release(self, left: float | None) -> None:
        if self._held and time.monotonic() - self._started + (left or 0) >= _LONG_SECONDS:
            self._say(self._held)
            self._held = None
        if self._forecast_owed and not self._held and left is not None:
            self._say(f"Checking them will take about {duration(left)} more.")
            self._forecast_owed = False


@contextmanager
def progress_display(comm: Comm = None) -> Iterator[Display | None]:
    """A `progress` argument that shows on standard error once the work proves long, on rank 0 alone."""
    if (comm is not None and comm.rank > 0) or sys.stderr is None:
        yield None
    elif sys.stderr.isatty():
        with _bar() as progress:
            yield progress
    else:
        yield _log()


def _log() -> Display:
    started = last = time.monotonic()

    def say(text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def update(doing: str, share: float | None, left: str) -> None:
        nonlocal last
        if time.monotonic() - last >= _LOG_SECONDS:
            last = time.monotonic()
            done = "" if share is None else f"{share:.0%}"
            say(f"[{last - started:.0f} s] {', '.join(filter(None, (doing, done, left)))}")

    return Display(update, say)


@contextmanager
def _bar() -> Iterator[Display]:
    from threading import Timer

    from rich.console import Console
    from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    display = Bar(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[left]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        refresh_per_second=5,
    )
    task = display.add_task("Working", total=None, left="")

    def update(doing: str, share: float | None, left: str) -> None:
        display.tasks[0].total = None if share is None else 1.001  # never finished, so the clock runs on
        display.update(task, description=doing, completed=share or 0, left=left)

    delay = Timer(_QUIET_SECONDS, display.start)
    delay.start()
    try:
        yield Display(update, lambda text: display.console.out(text, highlight=False))
    finally:
        delay.cancel()
        delay.join()
        if display.live.is_started:
            display.stop()
