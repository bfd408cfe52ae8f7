"""The command line."""

from crosscheck.cli.program import main

__all__ = ["main"]
