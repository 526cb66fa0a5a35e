"""One module for each library that multiplies in the benchmark."""
