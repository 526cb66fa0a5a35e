"""Plain HDF5 files."""

from pathlib import Path

import h5py
import numpy as np

from hpcbpx.io.source import Container, Reading, Source, cast, matrix_shape, number_type


class Dataset(Source):
    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset
        self.shape = matrix_shape(dataset.shape)
        self.dtype = number_type(dataset.dtype)
        self.is_vector = dataset.ndim == 1
        self.chunks = dataset.chunks and matrix_shape(dataset.chunks)

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        cast(out, self.dataset[rows][:, None] if self.is_vector else self.dataset[rows, columns])


class Hdf5File(Container):
    kind = "HDF5"

    def __init__(self, path: Path) -> None:
        self.file = h5py.File(path, "r")

    def names(self) -> list[str]:
        names: list[str] = []
        self.file.visit(names.append)
        return [f"/{name}" for name in names if isinstance(self.file[name], h5py.Dataset)]

    def find(self, name: str) -> str | None:
        return self.file[name].name if name in self.file else None

    def open(self, name: str, reading: Reading) -> Source:
        return Dataset(self.file[name])

    def close(self) -> None:
        self.file.close()
