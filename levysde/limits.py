"""Sizes past which input is refused at once. Each lies well above real use."""

FILE_BYTES = 1 << 20
TABLE_BYTES = 64 << 20
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 200
STEPS = 100_000
POINTS = 10_000
ROWS = 200_000
PATHS = 10**13
STATES = 100
DRIVERS = 100
EXPONENTIAL_TERMS = 500
UNKNOWNS = {1: 5_000, 2: 1_000_000}  # by number of states
THREADS = 4096
JOBS = 100_000
