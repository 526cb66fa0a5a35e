"""PLINK files for the tests, written cell by cell from the format's description."""

import numpy as np


def genotypes(shape=(13, 7), missing=0.2, seed=0):
    random = np.random.default_rng(seed)
    return np.where(random.random(shape) < missing, np.nan, random.integers(0, 3, shape))


def packed(counts):
    runs = np.zeros((len(counts), -(-counts.shape[1] // 4)), np.uint8)
    for (run, cell), count in np.ndenumerate(counts):
        runs[run, cell // 4] |= {2: 0b00, 1: 0b10, 0: 0b11}.get(count, 0b01) << 2 * (cell % 4)
    return runs


def write_bed(path, counts, by_variant=True, samples=None):
    """`counts` is variants × samples, with NaN for a missing cell."""
    path.write_bytes(bytes([0x6C, 0x1B, by_variant]) + packed(counts if by_variant else counts.T).tobytes())
    variants = [f"1\t{path.stem}-{place}\t0\t{place + 1}\tA\tC\n" for place in range(len(counts))]
    path.with_suffix(".bim").write_text("".join(variants))
    samples = samples or [f"s{place}" for place in range(counts.shape[1])]
    path.with_suffix(".fam").write_text("".join(f"0 {sample} 0 0 1 -9\n" for sample in samples))
    return path
