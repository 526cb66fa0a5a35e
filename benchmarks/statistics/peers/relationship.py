"""The relationship matrix of a .bed file: bed-reader, NumPy's SYRK, and a sparse product for the counts."""

import sys

import h5py
import numpy as np
import scipy.sparse
from bed_reader import open_bed

BLOCK = 10_000

if __name__ == "__main__":
    with open_bed(sys.argv[1]) as bed:
        samples, variants = bed.shape
        total, gaps = np.zeros((samples, samples)), []
        buffer, term = np.empty((min(BLOCK, variants), samples)), np.empty_like(total)
        for first in range(0, variants, BLOCK):
            counts = bed.read(np.s_[:, first : first + BLOCK], dtype="int8").T
            places = np.flatnonzero(counts < 0)
            rows, columns = np.divmod(places, samples)
            counts[rows, columns] = 0
            present = samples - np.bincount(rows, minlength=len(counts))
            mean = counts.sum(axis=1, dtype=np.int32) / np.maximum(present, 1)
            variance = mean * (1 - mean / 2)
            z = np.subtract(counts, mean[:, None], out=buffer[: len(counts)])
            z *= np.where(variance > 0, variance, np.inf)[:, None] ** -0.5
            z[rows, columns] = 0
            total += np.matmul(z.T, z, out=term)
            gaps.append(scipy.sparse.csr_array((np.ones(len(rows), np.int32), (rows, columns)), counts.shape))
    missing = scipy.sparse.vstack(gaps, format="csr")
    pairs = (missing.T @ missing).toarray()
    own = pairs.diagonal().copy()
    total /= variants - own[:, None] - own + pairs
    with h5py.File(sys.argv[2], "w") as target:
        target["C"] = total
