"""The correlation of the dataset /X, with h5py and NumPy."""

import sys

import h5py
import numpy as np

if __name__ == "__main__":
    with h5py.File(sys.argv[1]) as source, h5py.File(sys.argv[2], "w") as target:
        target["C"] = np.corrcoef(source["X"][...], rowvar=False)
