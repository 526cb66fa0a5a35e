"""Which symbols sum which blocks, and which of them peel. Integers only."""
