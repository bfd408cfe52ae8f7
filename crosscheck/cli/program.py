"""The `crosscheck` command: finds the subcommands, and turns every ending into the right exit status."""

import argparse
import io
import os
import pkgutil
import stat
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from difflib import get_close_matches
from importlib import import_module
from itertools import takewhile
from typing import Any, NoReturn

from crosscheck.cli import commands
from crosscheck.cli.streams import emit
from crosscheck.parallel import launch, supervisor
from crosscheck.parallel.launch import Comm
from crosscheck.parallel.tasks import LaunchedTask, this_task
from crosscheck.results import status

_FIRST = ("run", "solve", "simulate", "batch")  # in --help; the rest follow alphabetically
# Not compared between ranks. The calls compare the cases themselves, wherever each rank reads its copy.
_MAY_DIFFER = ("execute", "threads", "case")
_ONLY_PRINTS = {"-h", "--help", "--version"}
_DESCRIPTION = "Checks finite elements and Monte Carlo against each other on SDEs driven by Lévy processes."
_EPILOGUE = """\
to start:
  crosscheck example beta_sine > case.toml
  crosscheck run case.toml

exit status:
  0 confirmed, or done      2 bad input or set-up                      4 internal failure
  1 refuted                 3 inconclusive, or accuracy not reached"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        message = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
        self.exit(status.BAD_INPUT, f"{self.prog}: {message}\nSee `{self.prog} --help`.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from crosscheck.results.provenance import own_version

        emit(f"levy-crosscheck {own_version()}\n")
        parser.exit()


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="crosscheck",
        description=_DESCRIPTION,
        epilog=_EPILOGUE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command", required=True)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in [arguments[0]] if arguments and arguments[0] in names else dict.fromkeys([*_FIRST, *names]):
        if name in names:
            module = import_module(f"crosscheck.cli.commands.{name}")
            # Abbreviated options would stop working in users' scripts as soon as another is added.
            command = choices.add_parser(
                name, help=module.SUMMARY, description=module.SUMMARY, allow_abbrev=False
            )
            module.add_arguments(command)
            command.add_argument(
                "--alone",
                action="store_true",
                help="under srun or mpiexec, work apart from the other tasks, as on a case of its own",
            )
            command.set_defaults(execute=module.execute)
    if not arguments:
        parser.print_help(sys.stderr)
        parser.exit(status.BAD_INPUT)
    args, unknown = parser.parse_known_args(arguments)
    if unknown:
        command = choices.choices[args.command]
        nearest = get_close_matches(unknown[0].split("=")[0], command._option_string_actions, n=1, cutoff=0.7)
        command.error(
            f"{unknown[0]!r} is not understood." + "".join(f" Did you mean {word}?" for word in nearest)
        )
    return args


def _parse_alike(arguments: Sequence[str], comm: Comm) -> argparse.Namespace:
    """The arguments, which are refused unless every rank was given the same. Only rank 0 complains."""
    if comm is None or comm.size == 1:
        return _parse(arguments)
    from levysde.support.ranks import require_same

    muted = io.StringIO() if comm.rank > 0 else None
    try:
        with redirect_stdout(muted or sys.stdout), redirect_stderr(muted or sys.stderr):
            args = _parse(arguments)
    except SystemExit:  # after a complaint, while other ranks may be waiting to compare
        require_same(comm, "options", {"the command": " ".join(arguments)})
        raise
    given = {name: value for name, value in vars(args).items() if name not in _MAY_DIFFER}
    require_same(comm, "options", {"the command": given.pop("command"), **given})
    return args


def _output_is_shared() -> bool:
    """Whether standard output goes to the launcher, and not to a file that this task was given."""
    return sys.stdout is not None and not stat.S_ISREG(os.fstat(1).st_mode)


def _size_threads(args: argparse.Namespace, task: LaunchedTask | None) -> None:
    """Keep a command that works alone to the cores that it was given."""
    from levysde.support.cores import local_cores, visible_cores

    if task and args.threads is None:
        args.threads = min(task.cores, local_cores())
    if not task and local_cores() < visible_cores():
        import_module("scipy.linalg")  # for its own BLAS to be among the loaded libraries
        launch.limit_pools(local_cores())


def _execute_alone(arguments: Sequence[str], task: LaunchedTask | None, quietly: bool) -> int:
    launch.stand_alone()
    with redirect_stdout(io.StringIO() if quietly else sys.stdout):
        args = _parse(arguments)
        if "threads" in args:
            _size_threads(args, task)
        return args.execute(args, None)


def _failure(error: BaseException) -> tuple[str, int]:
    """The message and the exit status for whatever ended a command."""
    import traceback

    errors = sys.modules.get("levysde.errors")  # importing it here could fail in its turn
    if errors and isinstance(error, errors.CaseError | errors.SetupError):
        return f"crosscheck: {error}", status.BAD_INPUT
    if isinstance(error, KeyboardInterrupt):
        advice = "Run the same command again to go on from any saved work."
        return f"crosscheck: interrupted. {advice}", status.INTERRUPTED
    if isinstance(error, ImportError):
        advice = "See `crosscheck doctor`."
        return f"crosscheck: the installation is incomplete: {error}. {advice}", status.BAD_INPUT
    if isinstance(error, MemoryError):
        return f"crosscheck: {errors.out_of_memory(error) if errors else 'out of memory.'}", status.FAILED
    apology = "crosscheck: internal failure. This is a defect in crosscheck, and no finding about the case."
    return "".join([*traceback.format_exception(error), apology]), status.FAILED


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status, which is 1 for a refutation and for nothing else."""
    comm: Comm = None
    try:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        arguments = sys.argv[1:] if arguments is None else arguments
        # Told before parsing: a task that cannot parse its arguments must still join, or the others wait.
        task, words = this_task(), set(takewhile(lambda word: word != "--", arguments))
        if task is None or task.total == 1 or "--alone" in words:
            return _execute_alone(arguments, task, quietly=False)
        if words & _ONLY_PRINTS or "example" in arguments[:1]:
            return _execute_alone(arguments, task, quietly=task.number > 0 and _output_is_shared())
        comm = launch.start()
        args = _parse_alike(arguments, comm)
        return args.execute(args, comm)
    except BaseException as error:
        if isinstance(error, SystemExit) and isinstance(error.code, int) and error.code != status.REFUTED:
            return error.code
        message, code = _failure(error)
    with suppress(SystemExit):
        launch.abort(comm, message, code)
    return code


def supervised_main() -> NoReturn:
    """The program: `main` in a process whose exit status no library can choose."""
    supervisor.supervise()
    supervisor.declare(code := main())
    with suppress(OSError, AttributeError):  # what libraries print as they end must not follow the JSON
        sys.stdout.flush()
        os.dup2(2, 1)
    sys.exit(code)
