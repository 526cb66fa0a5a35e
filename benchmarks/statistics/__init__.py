"""Statistics from file to file on one host, beside the programs that people use for them."""
