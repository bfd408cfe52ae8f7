"""The jump integral: stored densely for one state, and applied matrix-free for two."""
