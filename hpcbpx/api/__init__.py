"""The Python interface. Arrays live on rank 0; the other ranks only work."""
