"""HDF5 files: finding an object, and the convention by which its writer meant it to be read."""

import os
from collections.abc import Hashable, Iterator
from pathlib import Path

import h5py

from hpcbpx.io.formats import anndata, frame_labels, frames, julia, matlab73, netcdf4, tenx
from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.formats.hdf5_nodes import Hdf5Node
from hpcbpx.io.labels import Labels
from hpcbpx.io.scales import MARK
from hpcbpx.io.source import Container, NotAMatrix, Reading, Source, Unreadable

# Groups in which MATLAB and Julia keep their own records.
_PRIVATE = {"MATLAB": ("/#refs#", "/#subsystem#"), "Julia": ("/_types", "/_refs", "/_creator")}


class Hdf5File(Container):
    """An open HDF5 file, whichever program wrote it."""

    def __init__(self, path: Path) -> None:
        self._file = objects.open_file(path)
        header = _user_block(self._file)
        writer = (
            "MATLAB" if header.startswith(b"MATLAB") else "Julia" if header.startswith(julia.HEADERS) else ""
        )
        self.kind = f"HDF5 ({writer})" if writer else "HDF5"
        self._private = _PRIVATE.get(writer, ())

    def names(self) -> Iterator[str]:
        return self._walk(self._file, "", {objects.address_of(self._file["/"])})

    def find(self, name: str) -> str | None:
        parts = [part for part in name.split("/") if part not in ("", ".")]
        item = self._file
        for index, part in enumerate(parts):
            if not isinstance(item, h5py.Group) or not objects.has_link(item, part):
                return None
            if index < len(parts) - 1:
                try:
                    item = objects.follow(item, part)
                except Unreadable:
                    return "/" + "/".join(parts[: index + 1])  # Opening it will say what is wrong.
        return "/" + "/".join(parts)

    def open(self, name: str, reading: Reading) -> Source:
        item = objects.resolve(self._file, name)
        reading.files.add(objects.path_of(item))
        if "MATLAB_class" in item.attrs:
            return matlab73.open_variable(item, reading)
        if isinstance(item, h5py.Group):
            return _open_group(item, name, reading)
        if not isinstance(item, h5py.Dataset):
            raise NotAMatrix("a named datatype")
        if _user_block(item).startswith(julia.HEADERS):
            return julia.open_variable(item, reading)
        if frames.is_values(item):
            return frames.open_values(item, reading)
        return netcdf4.open_variable(item, reading)

    def labels(self, name: str, axis: int, reading: Reading) -> Labels | None:
        item = objects.resolve(self._file, name)
        if "pandas_type" in item.attrs:
            return frame_labels.labels(item, axis)
        if tenx.is_matrix(node := Hdf5Node(item)):
            return tenx.labels(node, axis)
        scale = None if node.is_group or self._private else netcdf4.labels(item, axis)
        return scale or anndata.labels(Hdf5Node(self._file["/"]), name, axis)

    def address(self, name: str) -> Hashable:
        return objects.address_of(objects.resolve(self._file, name))

    def close(self) -> None:
        self._file.close()

    def _walk(self, group: h5py.Group, prefix: str, seen: set[Hashable]) -> Iterator[str]:
        """Yield each object under one name. Links that lead nowhere are yielded too."""
        if not prefix and _is_one_object(group):
            yield "/"
            return
        # Hard links come first, so that an object goes by its own name.
        names = sorted(group.id, key=lambda name: (group.id.links.get_info(name).type, name))
        for member in map(objects.decode, names):
            name = f"{prefix}/{member}"
            if name in self._private:
                continue
            try:
                item = objects.follow(group, member)
            except (Unreadable, KeyError, OSError, RuntimeError):
                yield name
                continue
            address = objects.address_of(item)
            if address in seen:
                continue
            seen.add(address)
            if isinstance(item, h5py.Group) and not _is_one_object(item):
                yield from self._walk(item, name, seen)
            elif not (
                isinstance(item, h5py.Datatype) or netcdf4.is_bare_dimension(item) or MARK in item.attrs
            ):
                yield name


def _user_block(item: h5py.HLObject) -> bytes:
    """The start of what precedes HDF5's own bytes in the file that holds an object."""
    return os.pread(objects.descriptor_of(item), min(item.file.userblock_size, 64), 0)


def _is_one_object(group: h5py.Group) -> bool:
    """Whether the members of a group are the parts of one thing, not things of their own."""
    is_matlab = objects.text_attribute(group, "MATLAB_class") not in ("", "struct")
    node = Hdf5Node(group)
    return is_matlab or "pandas_type" in group.attrs or bool(anndata.encoding(node)) or tenx.is_matrix(node)


def _open_group(group: h5py.Group, name: str, reading: Reading) -> Source:
    if "pandas_type" in group.attrs:
        return frames.open_frame(group, reading)
    if anndata.encoding(node := Hdf5Node(group)):
        return anndata.open_group(node, reading)
    if tenx.is_matrix(node):
        return tenx.open_matrix(node, reading)
    first = next(map(objects.decode, group.id), None)
    raise NotAMatrix("a group", f"name a dataset in it, such as {name}/{first}" if first else "")
