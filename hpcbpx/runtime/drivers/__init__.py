"""Three ways to run the same master and workers: over MPI, in one process, and in virtual time."""
