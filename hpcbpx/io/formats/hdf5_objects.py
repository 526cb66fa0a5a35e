"""Opening HDF5 files, following their links and reading their attributes."""

import errno
import os
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcbpx.io.source import BrokenLink, Damaged, Unreadable

CHUNK_CACHE_BYTES = 2 << 20


def open_file(path: Path, locking: bool | None = None) -> h5py.File:
    try:
        return h5py.File(path, "r", rdcc_nbytes=CHUNK_CACHE_BYTES, locking=locking)
    except OSError as error:
        message = str(error)
        if error.errno == errno.EAGAIN:
            raise Unreadable(
                "is locked by a process that has it open for writing; wait for that to end, or close it there"
            ) from None
        if "unable to lock" in message and locking is None:  # The file system has no locks.
            return open_file(path, locking=False)
        if "already open for" in message:
            raise Unreadable(
                "is marked as open for writing; wait for the writer, or if it crashed run 'h5clear -s FILE'"
            ) from None
        if sizes := re.search(r"truncated file: eof = (\d+).*stored_eof = (\d+)", message):
            raise Damaged(f"it has {path.stat().st_size} of {sizes[2]} bytes") from None
        raise


def path_of(item: h5py.HLObject) -> Path:
    """The file that holds an object, which an external link may have led to."""
    return Path(os.fsdecode(h5py.h5f.get_name(item.id))).absolute()


def descriptor_of(item: h5py.HLObject) -> int:
    """That file's descriptor, valid while the object is open."""
    return int(item.file.id.get_vfd_handle())


def address_of(item: h5py.HLObject) -> tuple[int, int, tuple[int, int]]:
    status = os.fstat(descriptor_of(item))
    return status.st_dev, status.st_ino, h5py.h5g.get_objinfo(item.id).objno


def find_beside(name: str, item: h5py.HLObject, prefix_variable: str) -> Path | None:
    """Look for a file that `item` refers to, in the places where HDF5 does."""
    here, given = path_of(item), Path(name)
    prefixes = os.environ.get(prefix_variable, "").replace("${ORIGIN}", str(here.parent)).split(":")
    folders = [*map(Path, filter(None, prefixes)), here.parent, Path.cwd(), here.resolve().parent]
    relative = given.name if given.is_absolute() else given
    places = [given] * given.is_absolute() + [folder / relative for folder in folders]
    return next((place for place in places if place.is_file()), None)


def has_link(group: h5py.Group, name: str) -> bool:
    return bool(group.id.links.exists(name.encode(errors="surrogateescape")))


def follow(group: h5py.Group, name: str) -> h5py.HLObject:
    """Return a member of a group, or say where its link fails to lead."""
    encoded = name.encode(errors="surrogateescape")
    try:
        return group[encoded]
    except (KeyError, OSError, RuntimeError) as error:
        if "chunk dimension encoding length" in str(error):
            raise Unreadable(
                f"is compressed in a way (usual in JLD2) that HDF5 {h5py.version.hdf5_version} wrongly "
                "rejects; run pip install 'h5py<3.16', or save it without compression"
            ) from None
        link = group.get(encoded, getlink=True)
        if isinstance(link, h5py.SoftLink):
            raise BrokenLink(f"a broken soft link to {link.path}") from None
        if not isinstance(link, h5py.ExternalLink):
            raise
    target = find_beside(link.filename, group, "HDF5_EXT_PREFIX")
    about = f"a broken external link to {link.path} in {link.filename}"
    if target is None:
        raise BrokenLink(f"{about}, and that file is missing", f"put it beside {path_of(group).name}")
    try:
        open_file(target).close()
    except (Unreadable, OSError) as failure:
        cause = failure if isinstance(failure, Unreadable) else f"cannot be opened ({failure})"
        raise Unreadable(f"is an external link to {link.filename}, which {cause}") from None
    raise BrokenLink(f"{about}, which has no such object")


def decode(value: str | bytes) -> str:
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else value


def text_attribute(item: h5py.HLObject, name: str) -> str:
    """Return an attribute's text however it is stored, or "" if there is none."""
    return as_text(item.attrs[name]) if name in item.attrs else ""


def as_text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return decode(value) if isinstance(value, str | bytes) else ""
