"""Carries a product out on the master: rounds, buffers, decoding and verifying."""
