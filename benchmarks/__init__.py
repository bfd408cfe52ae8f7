"""The project beside its peers, on the same work and the same cores: `python -m benchmarks [NAME ...]`.

A benchmark is a module of this package with a docstring and a function `run(quick: bool) -> None`.
"""
