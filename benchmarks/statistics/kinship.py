"""The relationship matrix of a PLINK file. GCTA is in neither Debian nor conda-forge, and takes no part."""

import math
from pathlib import Path

import numpy as np

from benchmarks.statistics.job import RESULT, Contender, Job, ours, script, tenfold, time_over
from hpcbpx.plan.tiling import spans

_OPTIONS = ["--statistic", "relationship"]
_VARIANTS, _SAMPLES, _MISSING = 100_000, 5_000, 0.01


def write(path: Path, variants: int, samples: int) -> None:
    """Unrelated samples, with allele frequencies from 5% to 50%."""
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for part in spans(variants, 200):
            height = part.stop - part.start
            p = rng.uniform(0.05, 0.5, (height, 1)).astype(np.float32)
            draws = (rng.random((height, samples), np.float32) - _MISSING) / (1 - _MISSING)
            codes = np.zeros((height, -(-samples // 4) * 4), np.uint8)
            codes[:, :samples] = draws < 0
            codes[:, :samples] += 2 * (draws > p * p).view(np.uint8) + (draws > p * (2 - p))
            file.write((codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6).data)
    path.with_suffix(".bim").write_text("".join(f"1\tv{n}\t0\t{n + 1}\tA\tC\n" for n in range(variants)))
    path.with_suffix(".fam").write_text("".join(f"s{n} s{n} 0 0 1 -9\n" for n in range(samples)))


def _read_plink(folder: Path) -> np.ndarray:
    cells = np.fromfile(folder / f"{RESULT}.rel.bin")
    return cells.reshape(math.isqrt(len(cells)), -1)


JOBS = {
    "kinship": Job(
        f"Relationship, {_SAMPLES:,} samples × {_VARIANTS:,} variants, {_MISSING:.0%} missing",
        lambda folder, divisor: write(folder / "X.bed", _VARIANTS // divisor, _SAMPLES // divisor),
        {
            "hpcbpx": ours("X.bed", *_OPTIONS),
            "plink2": Contender(
                f"plink2 --bfile X --make-rel square bin --out {RESULT}".split(),
                read=_read_plink,
                library="openblas",  # Debian's default BLAS is many times slower
            ),
            "bed-reader": script("relationship", "X.bed", "bed_reader"),
        },
        [time_over("hpcbpx", ["plink2", "bed-reader"], 1)],
    ),
    "kinship-tenfold": tenfold("Relationship", write, (_VARIANTS, 2_000), ".bed", _OPTIONS),
}
