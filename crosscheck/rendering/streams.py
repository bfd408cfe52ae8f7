"""Standard output and standard error: text, tables, and progress on long work."""

import io
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import RenderableType

    from levysde.ranks import Comm, Progress

_QUIET_SECONDS = 2.0  # work that is shorter shows no progress
_LOG_SECONDS = 15.0  # between lines of progress where there is no terminal
_LOG_WIDTH = 120


def emit(text: str) -> None:
    """Write to standard output. A reader that has left, such as `head`, does not change the exit status."""
    try:
        print(text, end="", flush=True)
    except OSError as error:
        with open(os.devnull, "w") as nowhere:  # noqa: PTH123 - so that Python's last flush cannot fail too
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            from levysde import SetupError

            raise SetupError(f"standard output cannot be written: {error.strerror}.") from None


def rendered(*items: "RenderableType", styled: bool = False) -> str:
    """Rich's layout of the items, in which no text is markup. If `styled`, it suits standard output."""
    from rich.console import Console
    from rich.text import Text

    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # Rich draws its rules in ASCII if it must
    buffer = io.TextIOWrapper(io.BytesIO(), encoding, errors="backslashreplace")
    terminal = styled and sys.stdout is not None and sys.stdout.isatty()
    console = Console(
        file=buffer,
        force_terminal=terminal,
        force_jupyter=False,
        width=None if terminal else _LOG_WIDTH,
        markup=False,
        emoji=False,
        highlight=False,
    )
    for item in items:
        console.print(
            item, soft_wrap=not terminal and isinstance(item, str | Text)
        )  # a log keeps lines whole
    buffer.seek(0)
    return "".join(line.rstrip() + "\n" for line in buffer)


def show(*items: "RenderableType") -> None:
    emit(rendered(*items, styled=True))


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


@contextmanager
def progress_display(comm: "Comm" = None) -> Iterator["Progress | None"]:
    """A `progress` argument that shows on standard error once the work proves long, on rank 0 alone."""
    if (comm is not None and comm.rank > 0) or sys.stderr is None:
        yield None
    elif sys.stderr.isatty():
        with _bar() as progress:
            yield progress
    else:
        yield _log()


def _log() -> "Progress":
    started = last = time.monotonic()

    def progress(doing: str, share: float | None) -> None:
        nonlocal last
        if time.monotonic() - last >= _LOG_SECONDS:
            last = time.monotonic()
            done = "" if share is None else f", {share:.0%}"
            print(f"[{last - started:.0f} s] {doing}{done}", file=sys.stderr, flush=True)

    return progress


@contextmanager
def _bar() -> Iterator["Progress"]:
    from threading import Timer

    from rich.console import Console
    from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Display

    display = Display(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        refresh_per_second=5,
    )
    task = display.add_task("Working", total=None)

    def progress(doing: str, share: float | None) -> None:
        display.tasks[0].total = None if share is None else 1.001  # never finished, so the clock runs on
        display.update(task, description=doing, completed=share or 0)

    delay = Timer(_QUIET_SECONDS, display.start)
    delay.start()
    try:
        yield progress
    finally:
        delay.cancel()
        delay.join()
        if display.live.is_started:
            display.stop()
