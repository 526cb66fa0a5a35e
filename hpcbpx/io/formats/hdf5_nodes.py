"""An HDF5 group or dataset as a `Node`."""

import h5py
import numpy as np

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.formats.hdf5_array import Hdf5Array
from hpcbpx.io.formats.netcdf4 import open_variable
from hpcbpx.io.formats.nodes import Node
from hpcbpx.io.source import Reading, Source


class Hdf5Node(Node):
    """An object of an open HDF5 file."""

    def __init__(self, item: h5py.HLObject) -> None:
        self._item = item
        self.name, self.attributes = objects.decode(item.name), item.attrs
        self.is_group = isinstance(item, h5py.Group)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._item.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self._item.dtype)

    def has(self, name: str) -> bool:
        return self.is_group and bool(self._item.get(name.encode(errors="surrogateescape"), getlink=True))

    def member(self, name: str) -> Node:
        return Hdf5Node(objects.follow(self._item, name))

    def stored(self, reading: Reading, part: str) -> Source:
        return Hdf5Array(self._item, reading, part=part)

    def values(self, reading: Reading, part: str) -> Source:
        return open_variable(self._item, reading, part)

    def read(self, span: slice) -> np.ndarray:
        return np.asarray(self._item[span])
