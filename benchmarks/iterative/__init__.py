"""The benchmark of a matrix that stays on the nodes while a solver multiplies by it."""
