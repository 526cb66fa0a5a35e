"""Predicts runs, by playing the real plan and the real logic in virtual time."""
