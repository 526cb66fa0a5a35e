"""Write a seeded test matrix of any size to an HDF5 file.

The same options give the same values on every machine. The dataset is /A unless named.

kinds:
  normal    standard normal entries (the default for floats and complex numbers)
  integers  whole numbers, uniform over --range (the default for integers and bool)
  scaled    normal entries in columns whose scales run from 1e-8 to 1e8

examples:
  hpcbpx generate A.h5 --shape 2000 1500
  hpcbpx generate data.h5:/B --shape 2000 300 --dtype int32 --range 0 99 --seed 1
"""

import argparse

import numpy as np

from hpcbpx.cli.console import Console
from hpcbpx.cli.files import output_name
from hpcbpx.errors import InputError
from hpcbpx.io.operands import split_spec
from hpcbpx.io.result import ResultFile
from hpcbpx.io.stored import slabs
from hpcbpx.sizes import format_size

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_TYPES = ["float32", "float64", "complex64", "complex128", *_INTEGERS, "bool"]
_SLAB_ENTRIES = 1 << 19
# Neighbouring columns get distant scales, and every 17 in a row get all of them.
_SCALES = np.array([float(f"1e{7 * column % 17 - 8}") for column in range(17)])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "output", type=output_name, metavar="FILE[:DATASET]", help="other datasets in the file are kept"
    )
    parser.add_argument("--shape", type=_count, nargs=2, required=True, metavar=("ROWS", "COLUMNS"))
    parser.add_argument("--kind", choices=["normal", "integers", "scaled"], help="see above")
    parser.add_argument(
        "--dtype",
        choices=_TYPES,
        metavar="TYPE",
        help=f"{', '.join(_TYPES)} (default: float64, or int64 for integers)",
    )
    parser.add_argument(
        "--range",
        type=int,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the least and the greatest integer (default: -9 9, as far as the type allows)",
    )
    parser.add_argument("--seed", type=_count, default=0, help="default: 0")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing dataset")


def run(args: argparse.Namespace) -> int:
    dtype = np.dtype(args.dtype or ("int64" if args.kind == "integers" or args.range else "float64"))
    kind = args.kind or ("integers" if args.range or dtype.kind in "biu" else "normal")
    if kind != "integers" and (args.range or dtype.kind in "biu"):
        misfit = "--range" if args.range else f"--dtype {dtype}"
        raise InputError(f"{misfit} does not go with --kind {kind}; use --kind integers, or leave it out")
    bounds = _bounds(args.range, dtype) if kind == "integers" else None

    path, dataset = split_spec(args.output, must_exist=False)
    dataset = "/" + (dataset or "A").lstrip("/")
    height, width = args.shape
    recipe = {"kind": kind, "seed": str(args.seed)} | (
        {"range": f"{bounds[0]} {bounds[1]}"} if bounds else {}
    )
    # Unlike Generator, RandomState promises the same numbers in every release of NumPy.
    random = np.random.RandomState(np.random.PCG64(args.seed))
    with ResultFile(
        path, dataset, args.shape, dtype, overwrite=args.overwrite, resume=False, job=recipe, resumable=False
    ) as result:
        for rows, columns in slabs(height, width, _SLAB_ENTRIES):
            values = _draw(random, (rows.stop - rows.start, columns.stop - columns.start), dtype, bounds)
            if kind == "scaled":
                values *= _SCALES[np.arange(columns.start, columns.stop) % len(_SCALES)]
            result.write(rows, columns, values)
        result.publish(recipe)
    size = format_size(height * width * dtype.itemsize)
    Console(quiet=False).say(f"wrote {path}:{dataset}, {height} × {width} {dtype} ({size})")
    return 0


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2⁶³ − 1")
    return int(text)


def _bounds(chosen: list[int] | None, dtype: np.dtype) -> tuple[int, int]:
    if dtype.kind in "fc":
        greatest = 2 ** (int(np.finfo(dtype).nmant) + 1)
        least = -greatest
    else:
        least, greatest = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    low, high = chosen or (max(-9, least), min(9, greatest))
    if low > high:
        raise InputError(f"--range {low} {high} is empty; give the lower end first")
    if low < least or high > greatest:
        raise InputError(
            f"{dtype} holds the integers from {least} to {greatest}; narrow --range or choose another --dtype"
        )
    return low, high


def _draw(
    random: np.random.RandomState, shape: tuple[int, int], dtype: np.dtype, bounds: tuple[int, int] | None
) -> np.ndarray:
    """Draw in row-major order and in 64 bits, so that the values do not depend on how the matrix is cut."""
    parts = (shape[0], shape[1] * (2 if dtype.kind == "c" else 1))
    values: np.ndarray
    if bounds:
        values = random.randint(bounds[0], bounds[1] + 1, parts, np.uint64 if dtype.kind == "u" else np.int64)
    else:
        values = random.standard_normal(parts)
    return values.astype(np.float64, copy=False).view(np.complex128) if dtype.kind == "c" else values
