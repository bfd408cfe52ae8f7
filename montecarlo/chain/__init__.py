"""The Euler-Poisson chain: its scheme, its levels, and the one definition of its step."""
