"""Moves messages: over MPI, or within one process."""
