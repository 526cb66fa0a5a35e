"""Zarr stores of version 2 and 3, in a folder or a zip archive, with the conventions of AnnData and xarray.

The tree is walked here and each array is opened alone, so that an unreadable one hides no other.
"""

import json
import posixpath
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcbpx.io.formats import anndata, netcdf, zarr_array
from hpcbpx.io.formats.nodes import Node
from hpcbpx.io.formats.zarr_keys import METADATA, Archive, Folder, Keys
from hpcbpx.io.labels import Labels, from_vector
from hpcbpx.io.source import Container, Damaged, NotAMatrix, Reading, Source, matrix_axes


class ZarrNode(Node):
    """An object of a store. Only `stored`, `values`, `read` and `dtype` need the Zarr library."""

    def __init__(self, keys: Keys, key: str) -> None:
        self._keys, self.key, self.name = keys, key, f"/{key}"
        self._version = 3 if (metadata := self._json("zarr.json")) else 2
        self._metadata = metadata or self._json(".zarray")
        self.is_group = "shape" not in self._metadata
        self.attributes = (metadata.get("attributes") or {}) if metadata else self._json(".zattrs")
        # xarray names the dimensions; so does NetCDF when it writes Zarr.
        self.dimensions = (
            self._metadata.get("dimension_names") or self.attributes.get("_ARRAY_DIMENSIONS") or ()
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._metadata["shape"])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self._array.dtype)

    def has(self, name: str) -> bool:
        keys = (posixpath.join(self.key, name, file) for file in METADATA)
        return self.is_group and name != ".." and any(self._keys.read(key) is not None for key in keys)

    def member(self, name: str) -> "ZarrNode":
        return ZarrNode(self._keys, posixpath.join(self.key, name))

    def stored(self, reading: Reading, part: str) -> Source:
        reading.files.add(self._keys.holder(self.key))
        source = zarr_array.ZarrArray(self._array, reading)
        if not reading.is_survey:
            source.account_for_chunks(self._keys.count_chunks(self.key), part, reading)
        return source

    def values(self, reading: Reading, part: str) -> Source:
        source = self.stored(reading, part)
        conventions = zarr_array.conventions(self.attributes, source.dtype)
        # In version 2, xarray keeps _FillValue as the array's own fill value.
        if self._version == 2 and self.dimensions and self._metadata.get("fill_value") is not None:
            conventions.setdefault("_FillValue", self._array.fill_value)
        return netcdf.unpacked(source, conventions, part, reading)

    def read(self, span: slice) -> np.ndarray:
        return np.asarray(self._array[span])

    @cached_property
    def _array(self) -> Any:
        return zarr_array.open_array(*self._keys.locate(self.key, zarr_array.library()), self._version)

    def _json(self, file: str) -> dict[str, Any]:
        key = posixpath.join(self.key, file)
        content = self._keys.read(key)
        try:
            return {} if content is None else dict(json.loads(content))
        except (ValueError, TypeError):
            raise Damaged(f"its {key} is not JSON") from None


class ZarrStore(Container):
    """An open store. One that is a single array holds a matrix without a name."""

    def __init__(self, path: Path) -> None:
        zarr_array.library()
        self._keys: Keys = Folder(path) if path.is_dir() else Archive(path)
        self._root = ZarrNode(self._keys, "")
        self.kind = "Zarr" if path.is_dir() else "Zarr (zip)"

    def names(self) -> Iterator[str]:
        return self._walk(self._root) if _is_branch(self._root) else iter([""])

    def find(self, name: str) -> str | None:
        node = self._root
        for step in name.split("/"):
            if step not in ("", "."):
                if not node.has(step):
                    return None
                node = node.member(step)
        return node.name

    def open(self, name: str, reading: Reading) -> Source:
        node = ZarrNode(self._keys, name.lstrip("/"))
        if not node.is_group:
            return node.values(reading, "")
        if anndata.encoding(node):
            reading.files.add(self._keys.holder(node.key))
            return anndata.open_group(node, reading)
        first = next(self._walk(node), None)
        raise NotAMatrix("a group", f"name an array in it, such as {first}" if first else "")

    def labels(self, name: str, axis: int, reading: Reading) -> Labels | None:
        node = ZarrNode(self._keys, name.lstrip("/"))
        if not node.dimensions:
            return anndata.labels(self._root, name, axis)
        axes = matrix_axes(node.shape, Reading())
        dimension = node.dimensions[axes[axis]] if axis < len(axes) else None
        group = ZarrNode(self._keys, posixpath.dirname(node.key))
        if not dimension or not group.has(dimension) or (found := group.member(dimension)).key == node.key:
            return None
        if found.is_group or found.shape[:1] != (node.shape[axes[axis]],):
            return None
        if found.dtype.kind in "iuf":
            return netcdf.coordinates(dimension, found.values(Reading(), ""), found.attributes)
        return from_vector(dimension, found.shape[0], found.read)

    def close(self) -> None:
        self._keys.close()

    def _walk(self, group: ZarrNode) -> Iterator[str]:
        for name in filter(group.has, self._keys.folders_in(group.key)):
            try:
                node = group.member(name)
            except Damaged:  # Opening it will say so.
                yield posixpath.join(group.name, name)
            else:
                yield from self._walk(node) if _is_branch(node) else [node.name]


def _is_branch(node: Node) -> bool:
    """Whether it holds objects of their own, rather than being one."""
    return node.is_group and not anndata.encoding(node)
