"""Opening HDF5 files, following their links and reading their attributes."""

import errno
import math
import os
import re
from pathlib import Path

import h5py
import numpy as np

from hpcbpx.io.source import BrokenLink, Damaged, NotAMatrix, Unreadable, as_text, explained

CHUNK_CACHE_BYTES = 2 << 20


def open_file(
    path: Path, lockings: tuple[bool | str | None, ...] = (None, False, True, "best-effort")
) -> h5py.File:
    """Open a file for reading, with the first of h5py's settings for locks that works."""
    try:
        return h5py.File(path, "r", rdcc_nbytes=CHUNK_CACHE_BYTES, locking=lockings[0])
    except OSError as error:
        message = str(error)
        if error.errno == errno.EAGAIN:
            raise Unreadable(
                "is locked by a process that has it open for writing; wait for that to end, or close it there"
            ) from None
        # The file system has no locks, or this process has the file open with another setting.
        if lockings[1:] and re.search("unable to lock|flag values don't match", message):
            return open_file(path, lockings[1:])
        if "already open for" in message:
            raise Unreadable(
                "is marked as open for writing; wait for the writer, or if it crashed run 'h5clear -s FILE'"
            ) from None
        if sizes := re.search(r"truncated file: eof = (\d+).*stored_eof = (\d+)", message):
            raise Damaged(f"it has {path.stat().st_size} of {sizes[2]} bytes") from None
        raise


def path_of(item: h5py.HLObject) -> Path:
    """The file that holds an object, which an external link may have led to."""
    path = Path(os.fsdecode(h5py.h5f.get_name(item.id)))
    if not path.is_absolute() and item.file.driver == "sec2":
        # The program that opened it may have changed its directory since.
        opened = Path(f"/proc/self/fd/{descriptor_of(item)}")
        if opened.exists() and not (path.exists() and path.samefile(opened)):
            return opened.resolve()
    return path.absolute()


def stated_shape(dataset: h5py.Dataset) -> tuple[int, ...] | None:
    """A dataset's shape as its file states it. `dataset.shape` opens every source of one that can grow."""
    properties = dataset.id.get_create_plist()
    if dataset.is_virtual and properties.get_virtual_count():
        return tuple(properties.get_virtual_vspace(0).shape)
    return None if dataset.shape is None else tuple(dataset.shape)


def stored_type(dataset: h5py.Dataset) -> np.dtype:
    try:
        stored = dataset.dtype
    except (TypeError, ValueError):
        stored_as = dataset.id.get_type()
        kind = {h5py.h5t.INTEGER: "integers", h5py.h5t.FLOAT: "floats"}.get(stored_as.get_class(), "values")
        raise Unreadable(
            f"holds {8 * stored_as.get_size()}-bit {kind} that have no exact NumPy type; "
            "save it as int64 or float64"
        ) from None
    if h5py.check_string_dtype(stored):
        raise NotAMatrix("text")
    if h5py.check_ref_dtype(stored):
        raise NotAMatrix("an array of object references")
    if h5py.check_vlen_dtype(stored):
        raise NotAMatrix("an array of lists of varying length")
    return stored


def descriptor_of(item: h5py.HLObject) -> int:
    """That file's descriptor, valid while the object is open."""
    return int(item.file.id.get_vfd_handle())


def address_of(item: h5py.HLObject) -> tuple[int, int, tuple[int, int]]:
    status = os.fstat(descriptor_of(item))
    return status.st_dev, status.st_ino, h5py.h5g.get_objinfo(item.id).objno


def find_beside(name: str, item: h5py.HLObject, prefix_variable: str, prefix: str = "") -> Path | None:
    """Look for a file that `item` refers to, in the places where HDF5 does."""
    here, given = path_of(item), Path(name)
    prefixes = os.environ.get(prefix_variable, "").replace("${ORIGIN}", str(here.parent)).split(":")
    prefixes.append(prefix)
    folders = [*map(Path, filter(None, prefixes)), here.parent, Path.cwd(), here.resolve().parent]
    relative = given.name if given.is_absolute() else given
    places = [given] * given.is_absolute() + [folder / relative for folder in folders]
    return next((place for place in places if place.is_file()), None)


def has_link(group: h5py.Group, name: str) -> bool:
    return bool(group.id.links.exists(name.encode(errors="surrogateescape")))


def resolve(file: h5py.File, name: str) -> h5py.HLObject:
    """Return the object at a path. KeyError means that there is none."""
    item = file["/"]
    for part in name.split("/"):
        if part not in ("", "."):
            if not isinstance(item, h5py.Group):
                raise KeyError(name)
            item = follow(item, part)
    return item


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
        raise BrokenLink(
            f"{about}, and that file is missing", f"put it beside {path_of(group).name}", math.inf
        )
    try:
        # HDF5 fails to follow the link where that file cannot be locked, which `open_file` copes with.
        return open_file(target)[link.path]
    except (Unreadable, OSError) as failure:
        raise Unreadable(f"is an external link to {link.filename}, which {explained(failure)}") from None
    except (KeyError, RuntimeError):
        raise BrokenLink(f"{about}, which has no such object", cells=math.inf) from None


def decode(value: str | bytes) -> str:
    return value.decode(errors="surrogateescape") if isinstance(value, bytes) else value


def text_attribute(item: h5py.HLObject, name: str) -> str:
    """Return an attribute's text however it is stored, or "" if there is none."""
    return as_text(item.attrs[name]) if name in item.attrs else ""
