"""Sparse matrices in files."""

import h5py


def save_anndata(path, matrix):
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": matrix.shape})
        group.update({name: getattr(matrix, name) for name in ("indptr", "indices", "data")})
