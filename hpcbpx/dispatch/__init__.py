"""Rank 0's decisions in a job of several groups: which group computes which part of C."""
