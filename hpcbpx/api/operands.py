"""Turn the objects that a program passes into the two matrices of a product."""

import sys
from typing import Any

from hpcbpx.engine.arrays import ArrayMatrix
from hpcbpx.errors import InputError
from hpcbpx.io.in_memory import as_array
from hpcbpx.options import Options


def read_both(a: Any, b: Any, options: Options) -> tuple[ArrayMatrix, ArrayMatrix]:
    """An object that is both operands is read once. For a Gram matrix, one matrix is returned twice."""
    array = as_array("A", a)
    left = read_left(array, options)
    right = read_right(left.shape, array if _are_one(a, b) else b, options)
    return left, left if left.array.__array_interface__ == right.array.__array_interface__ else right


def read_left(a: Any, options: Options) -> ArrayMatrix:
    array = as_array("A", a)
    return ArrayMatrix(array.T if options.no_transpose else array)


def read_right(left_shape: tuple[int, int], b: Any, options: Options) -> ArrayMatrix:
    right = ArrayMatrix(as_array("B", b))
    _check_shapes(left_shape, right.shape, options.no_transpose)
    return right


def _are_one(a: Any, b: Any) -> bool:
    """h5py makes a new handle at each `file[name]`, and the handles of one dataset compare equal."""
    h5py = sys.modules.get("h5py")
    return a is b or bool(h5py and type(a) is type(b) is h5py.Dataset and a and b and a == b)


def _check_shapes(a: tuple[int, int], b: tuple[int, int], no_transpose: bool) -> None:
    if a[0] != b[0]:
        need = "A·B needs as many columns in A" if no_transpose else "AᵀB needs as many rows in A"
        remedy = f"; they would fit with no_transpose={not no_transpose}" if a[1] == b[0] else ""
        given = a[::-1] if no_transpose else a
        raise InputError(
            f"the shapes do not match: A is {given} and B is {b}, but {need} as rows in B{remedy}"
        )
