"""Turn the objects that a program passes into the two matrices of a product.

`describe_both` runs in the user's process, and `opened` in the master's, which may be another.
"""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from hpcbpx.api.labelled import labels_of, with_labels
from hpcbpx.caller import warn
from hpcbpx.engine.arrays import ArrayMatrix
from hpcbpx.errors import InputError
from hpcbpx.io.in_memory import as_array
from hpcbpx.io.labels import compare_rows
from hpcbpx.io.operands import Operand, open_operand
from hpcbpx.io.scipy_matrix import ScipyMatrix, is_sparse
from hpcbpx.matrix import Matrix
from hpcbpx.options import Options

Given = Matrix | str
"""An operand in memory, or the name of one in a file."""


def describe_both(a: Any, b: Any, options: Options) -> tuple[Given, Given]:
    """An object that is both operands is read once. For a Gram matrix, one matrix is returned twice."""
    left = describe("A", a, options, options.no_transpose)
    if _are_one(a, b) and not options.no_transpose:
        return left, left
    if _are_one(a, b) and isinstance(left, ArrayMatrix):
        right: Given = with_labels(left.array.T, b, 1)
    else:
        right = describe("B", b, options)
    if warning := compare_rows(labels_of(a, int(options.no_transpose)), labels_of(b, 0)):
        warn(warning)
    if type(left) is type(right) is ArrayMatrix:
        return left, left if left.array.__array_interface__ == right.array.__array_interface__ else right
    return left, right


def describe(name: str, value: Any, options: Options, transpose: bool = False) -> Given:
    """A file is not opened yet, so it is `opened` that transposes it."""
    if isinstance(value, str | os.PathLike):
        return os.fsdecode(value)
    if is_sparse(value):
        return ScipyMatrix(name, value, transpose)
    array = as_array(name, value, options.missing_value)
    return with_labels(array.T if transpose else array, value, int(not transpose))


@contextlib.contextmanager
def opened(a: Given, b: Given, options: Options) -> Iterator[tuple[Matrix, Matrix]]:
    """The two matrices, with the depth along their rows. What the readers warn of is passed on at the end."""
    with contextlib.ExitStack() as files:

        def matrix_of(given: Given, transpose: bool) -> Matrix:
            if not isinstance(given, str):
                return given
            return files.enter_context(open_operand(given, transpose=transpose, fill=options.missing_value))

        left = matrix_of(a, options.no_transpose)
        right = left if a is b and not options.no_transpose else matrix_of(b, False)
        if isinstance(left, Operand) and isinstance(right, Operand) and left.identity == right.identity:
            right = left
        check_shapes(left.shape, right.shape, options.no_transpose)
        if isinstance(left, Operand) and isinstance(right, Operand):
            right.check_rows_against(left)
        yield left, right
        pass_on_warnings([left] if left is right else [left, right])


def read_whole(name: str, value: Any, options: Options) -> np.ndarray:
    """Any kind of operand as an array."""
    given = describe(name, value, options)
    if isinstance(given, ArrayMatrix):
        return given.array
    with opened(given, given, Options(fill=options.missing_value)) as (matrix, _):
        return matrix.read(slice(0, matrix.shape[0]), slice(0, matrix.shape[1]))


def pass_on_warnings(matrices: Iterable[Matrix]) -> None:
    for operand in matrices:
        if isinstance(operand, Operand):
            for note in operand.notes:
                if note.startswith("warning: "):
                    warn(f"{operand.label}: {note.removeprefix('warning: ')}")


def check_fill(keywords: Mapping[str, Any], *operands: Any) -> None:
    """A number would change nothing in a plain array, where the user may hope that it replaces NaN."""
    fill = keywords.get("fill")
    if fill not in (None, "mean") and all(type(x) is np.ndarray or is_sparse(x) for x in operands):
        raise InputError(
            f"fill={fill!r} replaces the cells that a file, a frame or a mask marks as missing, and a plain "
            "array has none; replace NaN with numpy.nan_to_num, or give fill='mean'"
        )


def check_shapes(a: tuple[int, int], b: tuple[int, int], no_transpose: bool) -> None:
    """Both have the depth along their rows."""
    if a[0] != b[0]:
        need = "A·B needs as many columns in A" if no_transpose else "AᵀB needs as many rows in A"
        remedy = f"; they would fit with no_transpose={not no_transpose}" if a[1] == b[0] else ""
        given = a[::-1] if no_transpose else a
        raise InputError(
            f"the shapes do not match: A is {given} and B is {b}, but {need} as rows in B{remedy}"
        )


def _are_one(a: Any, b: Any) -> bool:
    """h5py makes a new handle at each `file[name]`, and the handles of one dataset compare equal."""
    h5py = sys.modules.get("h5py")
    return a is b or bool(h5py and type(a) is type(b) is h5py.Dataset and a and b and a == b)
