"""`python -m crosscheck` is the `crosscheck` command."""

from crosscheck.cli.program import main

if __name__ == "__main__":
    raise SystemExit(main())
