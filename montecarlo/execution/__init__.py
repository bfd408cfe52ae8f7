"""Running blocks of paths on ranks and threads, and keeping their tallies."""
