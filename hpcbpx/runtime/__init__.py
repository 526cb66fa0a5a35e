"""The logic of master and workers, and the drivers that run it."""
