"""`python -m crosscheck` is the `crosscheck` command."""

from crosscheck.cli.program import supervised_main

if __name__ == "__main__":
    supervised_main()
