"""The finite element space of a problem: its domain, mesh, boundary values and load."""
