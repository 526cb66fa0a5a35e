"""A matrix that stays on the nodes in coded form, and serves products in both directions."""
