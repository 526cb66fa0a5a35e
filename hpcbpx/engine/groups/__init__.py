"""A product on several groups of nodes: what rank 0 does, and what the master of each group does."""
