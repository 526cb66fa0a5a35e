"""Number types: how blocks are encoded, multiplied, decoded and checked."""
