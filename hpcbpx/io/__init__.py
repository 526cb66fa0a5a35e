"""Operands in; results and checkpoints out."""
