"""The numbers of one Zarr array, which the Zarr library decodes."""

import base64
import importlib
import math
import struct
import threading
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcbpx.io.formats import netcdf
from hpcbpx.io.source import (
    SLAB_BYTES,
    NotAMatrix,
    Reading,
    Source,
    Unreadable,
    cast,
    cuts,
    matrix_axes,
    matrix_shape,
    number_type,
    refuse_if_hollow,
)

# Decoded chunks are kept, since the next block usually needs the rest of them.
_CACHE_BYTES = 16 << 20
_CHUNKS_PER_CALL = 64


def library() -> Any:
    try:
        zarr = importlib.import_module("zarr")
    except ImportError:
        zarr = None
    if zarr is None or zarr.__version__.startswith("2."):
        raise Unreadable(
            "is a Zarr store, which needs version 3 of the Zarr library; run pip install 'hpcbpx[zarr]'"
        )
    return zarr


def open_array(store: Any, path: str, version: int) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They tell writers which types and codecs are not yet standard.
            return library().open_array(store, path=path, mode="r", zarr_format=version)
    except (ValueError, TypeError, KeyError) as error:
        cause = " ".join(str(error).split())[:120]
        if "data type" in cause or "fill value" in cause.replace("_", " "):
            raise NotAMatrix("an array of a type that the Zarr library does not read") from None
        raise Unreadable(
            f"is an array that the Zarr library cannot open ({cause}); upgrade zarr, or install the codec"
        ) from None


def conventions(attributes: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """The attributes for packed and missing values, in the form that `netcdf.unpacked` takes."""
    found = {
        key: value for key, value in attributes.items() if netcdf.is_convention(key) and value is not None
    }
    if dtype.kind in "fc" and "_FillValue" in found:
        parts = found["_FillValue"] if isinstance(found["_FillValue"], list) else [found["_FillValue"]]
        real, *imaginary = map(_decoded_float, parts)
        found["_FillValue"] = complex(real, *imaginary) if imaginary else real
    return found


def _decoded_float(value: Any) -> Any:
    """JSON has no NaN, so xarray writes the 8 bytes of a fill value in Base64."""
    is_encoded = isinstance(value, str) and len(value) == 12 and value.endswith("=")
    return struct.unpack("<d", base64.b64decode(value))[0] if is_encoded else value


class ZarrArray(Source):
    """An array as a matrix. It is decoded in tiles, each of which is one chunk or a few small ones."""

    def __init__(self, array: Any, reading: Reading) -> None:
        stored = np.dtype(array.dtype)
        if stored.kind == "T":
            raise NotAMatrix("text")
        self._array, self.dtype = array, number_type(stored, math.prod(array.shape))
        self._axes = matrix_axes(array.shape, reading)
        self.shape, self.is_vector = self._as_matrix(array.shape), len(self._axes) == 1
        self.chunks = height, width = self._as_matrix(tuple(max(length, 1) for length in array.chunks))
        count = min(max(SLAB_BYTES // (height * width * stored.itemsize), 1), _CHUNKS_PER_CALL)
        across = min(count, max(-(-self.shape[1] // width), 1))
        self._tile = height * (count // across), width * across
        self._room = max(_CACHE_BYTES // (math.prod(self._tile) * stored.itemsize), 1)
        if self.is_vector:
            self._room = min(self._room, 2)
        self._kept: dict[tuple[int, int], np.ndarray] = {}
        self._lock = threading.Lock()

    def account_for_chunks(self, stored: int, part: str, reading: Reading) -> None:
        """Zarr leaves out a chunk that holds only the fill value, so one that is lost looks the same."""
        units = self._array.shards or self._array.chunks
        expected = math.prod(
            -(-length // max(unit, 1)) for length, unit in zip(self._array.shape, units, strict=True)
        )
        refuse_if_hollow(self.shape, self.dtype, stored, expected, "chunks")
        if stored < expected:
            fill = self._array.fill_value
            reading.warn(
                f"the store lacks {expected - stored} of the {expected} chunks of {part or 'the array'}; "
                f"they were read as {0 if fill is None else fill}, which is right if they held only that"
            )

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        height, width = self._tile
        for tile_rows, out_rows in cuts(rows, height):
            for tile_columns, out_columns in cuts(columns, width):
                top, left = tile_rows.start % height, tile_columns.start % width
                part = out[out_rows, out_columns]
                tile = self._decoded(tile_rows.start - top, tile_columns.start - left)
                cast(part, tile[top : top + part.shape[0], left : left + part.shape[1]])

    def _decoded(self, top: int, left: int) -> np.ndarray:
        with self._lock:
            tile = self._kept.pop((top, left), None)
            if tile is None:
                if len(self._kept) >= self._room:
                    del self._kept[next(iter(self._kept))]
                spans = dict(
                    zip(
                        self._axes,
                        (slice(top, top + self._tile[0]), slice(left, left + self._tile[1])),
                        strict=False,
                    )
                )
                values = self._array[tuple(spans.get(axis, slice(0, 1)) for axis in range(self._array.ndim))]
                tile = values.reshape(self._as_matrix(values.shape))
            self._kept[top, left] = tile
            return tile

    def _as_matrix(self, lengths: tuple[int, ...]) -> tuple[int, int]:
        return matrix_shape(tuple(lengths[axis] for axis in self._axes))
