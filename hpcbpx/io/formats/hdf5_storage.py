"""Checks that the values of an HDF5 dataset exist and can be unpacked."""

import math
import os
from pathlib import Path

import h5py

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.source import Damaged, Reading, Unreadable, refuse_if_hollow


def check_storage(dataset: h5py.Dataset, shape: tuple[int, int], reading: Reading) -> None:
    """HDF5 itself returns the fill value, without complaint, for whatever it cannot find."""
    reading.files.add(objects.path_of(dataset))
    _load_filters(dataset)
    if not all(shape):
        return
    if dataset.external:
        _check_external_files(dataset, reading)
        return
    if dataset.is_virtual:
        stored, expected, unit = _check_virtual_sources(dataset, reading), dataset.size, "cells"
    elif dataset.chunks:
        expected = math.prod(-(-n // chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        stored, unit = dataset.id.get_num_chunks(), "chunks"
    else:
        stored, expected, unit = int(dataset.id.get_storage_size() > 0), 1, "datasets"
    refuse_if_hollow(shape, dataset.dtype.base, stored, expected, unit)
    if stored < expected:
        share = f"{expected - stored} of {expected} {unit}" if stored else "the data"
        reading.note(f"warning: {share} were never written, and read as the dataset's fill value")


def _load_filters(dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        number, _, _, name = properties.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            import hdf5plugin  # noqa: F401  Importing it registers its filters.
        if not h5py.h5z.filter_avail(number):
            named = f" ({objects.decode(name).split(';')[0]})" if name else ""
            raise Unreadable(
                f"needs HDF5 filter {number}{named}, which is not installed; set HDF5_PLUGIN_PATH to "
                "a folder that has it, or save the data with gzip"
            )


def _find_virtual_source(name: str, dataset: h5py.Dataset) -> Path:
    here = objects.path_of(dataset)
    path = here if name == "." else objects.find_beside(name, dataset, "HDF5_VDS_PREFIX")
    if path is None:
        raise Unreadable(f"keeps its data in {name}, and that file is missing; put it beside {here.name}")
    return path


def _check_external_files(dataset: h5py.Dataset, reading: Reading) -> None:
    folder = Path(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix()))
    missing = dataset.size * dataset.id.get_type().get_size()
    for name, offset, size in dataset.external:
        path = (folder / name).absolute()
        if not path.is_file():
            raise Unreadable(
                f"keeps its data in {path}, and that file is missing; set HDF5_EXTFILE_PREFIX to its folder"
            )
        if path.stat().st_size < offset + min(size, missing):
            raise Damaged(f"{name}, which holds its data, is too short")
        missing -= min(size, missing)
        reading.files.add(path)


def _check_virtual_sources(dataset: h5py.Dataset, reading: Reading, depth: int = 0) -> int:
    """Return the number of cells that have a source."""
    if depth > 8:
        raise Damaged("its virtual sources form a loop")
    cells = 0
    for region, file_name, name, _ in dataset.virtual_sources():
        if "%b" in file_name + name:
            raise Unreadable("is a virtual dataset that grows by a pattern of names; copy it with h5repack")
        file_name, name = file_name.replace("%%", "%"), name.replace("%%", "%")
        path = _find_virtual_source(file_name, dataset)
        try:
            with objects.open_file(path) as file:
                source = file.get(name)
                if not isinstance(source, h5py.Dataset):
                    raise Unreadable(f"has no dataset {name}")
                if source.is_virtual:
                    _check_virtual_sources(source, reading, depth + 1)
                _load_filters(source)
                reading.files |= {path, objects.path_of(source)}
        except Unreadable as error:
            raise error if depth else Unreadable(f"keeps its data in {path.name}, which {error}") from None
        is_unlimited = (
            region.get_select_type() == h5py.h5s.SEL_HYPERSLABS
            and region.is_regular_hyperslab()
            and any(h5py.h5s.UNLIMITED in numbers for numbers in region.get_regular_hyperslab())
        )
        cells += dataset.size if is_unlimited else region.get_select_npoints()
    return cells
