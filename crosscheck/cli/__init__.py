"""The command line."""

from crosscheck.cli.program import main, supervised_main

__all__ = ["main", "supervised_main"]
