"""The keywords of the public calls, for editors and type checkers. options.py checks their values."""

import os
from collections.abc import Iterable, Mapping
from typing import Literal, TypedDict

import numpy as np

Whole = int | np.integer
FileName = str | os.PathLike[str]
Scheme = Literal["mojette", "array", "product", "polynomial", "matdot", "replication", "dynamic", "uncoded"]


class Keywords(TypedDict, total=False):
    """There is one for each field of `Options`. None keeps the default."""

    statistic: Literal["covariance", "correlation", "cosine", "relationship"] | None
    center: bool | None
    fill: float | Literal["mean"] | None
    no_transpose: bool | None
    conjugate: bool | None
    modulus: Whole | None
    tolerate: Whole | None
    scheme: Scheme | None
    code: FileName | None
    layout: Literal["strips", "grid"] | None
    encode_on: Literal["auto", "nodes", "master"] | None
    relay: Literal["auto", "on", "off"] | None
    groups: Whole | Literal["auto"] | None
    memory: Whole | str | None
    timeout: float | None
    straggle: Mapping[int, float] | Iterable[str | tuple[int, float]] | None
