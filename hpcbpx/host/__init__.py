"""Facts about this machine. Importing these modules loads neither MPI nor NumPy."""
