"""XᵀX of the sparse group /X, with h5py and SciPy."""

import sys

import h5py
from scipy.sparse import csr_array


def load(path: str) -> csr_array:
    with h5py.File(path) as source:
        group = source["X"]
        return csr_array(
            tuple(group[name][...] for name in ("data", "indices", "indptr")), tuple(group.attrs["shape"])
        )


if __name__ == "__main__":
    x = load(sys.argv[1])
    with h5py.File(sys.argv[2], "w") as target:
        target["C"] = (x.T @ x).toarray()
