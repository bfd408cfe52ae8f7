"""A module for each command, with `SUMMARY`, `add_arguments(parser)` and `execute(args, comm)`."""
