"""What knows nothing of the mathematics: checks of values, files, MPI and the C compiler."""
