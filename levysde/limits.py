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
PARAMETERS = 1_000
NAME_LENGTH = 60
JUMPS = 50
MARKS = 8  # of one jump event
MARK_VALUES = 100_000
DATES = 2_000  # at which functions of the time break, or must be cut to be followed
UNKNOWNS = {1: 5_000, 2: 1_000_000, 3: 110_000}  # by number of states
THREADS = 4096
JOBS = 100_000
