"""Two ways to run a block of paths from the step's program: compiled, and in NumPy."""
