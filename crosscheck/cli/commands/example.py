"""`crosscheck example`."""

import argparse
from pathlib import Path

from crosscheck.cli.streams import emit
from crosscheck.parallel.launch import Comm
from crosscheck.results import status
from crosscheck.results.examples import example_files

SUMMARY = "list the shipped cases, or print one"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="the case to print")


def execute(args: argparse.Namespace, comm: Comm) -> int:
    emit(_listing() if args.name is None else _file(args.name).read_text(encoding="utf-8"), comm)
    return status.DONE


def _file(name: str) -> Path:
    files = example_files()
    if path := files.get(name.lower().removesuffix(".toml").replace("-", "_")):
        return path
    from levysde.errors import CaseError, quote, suggestion

    raise CaseError(f"there is no example {quote(name)}. {suggestion(name, files)}")


def _listing() -> str:
    import tomllib

    files, lines = example_files(), []
    for name, path in files.items():
        text = path.read_text(encoding="utf-8")
        title = tomllib.loads(text).get("title") or text.partition("\n")[0].lstrip("# ")
        lines.append(f"{name:{max(map(len, files))}}  {title}\n")
    return "".join(lines) + "\nTo use one: crosscheck example NAME > case.toml\n"
