"""What MATLAB's classes mean, in any version of its files."""

import numpy as np

from hpcbpx.io.source import NotAMatrix

_INTEGERS = {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMBERS = {"double": "float64", "single": "float32", "logical": "bool"} | _INTEGERS
_OTHERS = {"char": "MATLAB text (char)", "cell": "a MATLAB cell array", "struct": "a MATLAB struct"}

SPARSE_NOTE = "MATLAB sparse matrix"


def class_type(name: str, remedy: str = "") -> np.dtype:
    if name not in _NUMBERS:
        raise NotAMatrix(_OTHERS.get(name, f"a MATLAB object of class {name}"), remedy)
    return np.dtype(_NUMBERS[name])


def empty_array() -> NotAMatrix:
    return NotAMatrix("an empty MATLAB array")
