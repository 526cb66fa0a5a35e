"""One module for each library that keeps a matrix on the nodes."""
