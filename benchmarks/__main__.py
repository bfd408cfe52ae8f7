"""Finds the benchmarks and runs those that are named, each in a process of its own."""

import argparse
import ast
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import ONE_THREAD, hardware

FOLDER = Path(__file__).parent


def discover() -> dict[str, str]:
    """The name and the first docstring line of each module that defines `run`. None is imported."""
    found = {}
    for file in sorted(FOLDER.glob("[!_]*.py")):
        module = ast.parse(file.read_text(encoding="utf-8"))
        if any(isinstance(node, ast.FunctionDef) and node.name == "run" for node in module.body):
            found[file.stem] = (ast.get_docstring(module) or "").partition("\n")[0]
    return found


def main() -> int:
    known = discover()
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Time the project beside its peers. A peer that is not installed is skipped.",
        epilog="benchmarks:\n" + "\n".join(f"  {name:14}{summary}" for name, summary in known.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all of them")
    parser.add_argument("--quick", action="store_true", help="less work: enough to see that they run")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in known]:
        parser.error(f"there is no benchmark {unknown[0]!r}. The choices are {', '.join(known)}.")

    print(hardware())
    failed = []
    for name in args.names or known:
        print(f"\n== {name}: {known[name]}", flush=True)
        command = [sys.executable, "-u", "-c", f"from benchmarks.{name} import run; run({args.quick})"]
        if subprocess.run(command, cwd=FOLDER.parent, env=os.environ | ONE_THREAD).returncode:
            failed.append(name)
    if failed:
        print(f"\nFailed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
