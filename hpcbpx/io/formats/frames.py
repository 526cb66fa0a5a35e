"""Frames and series that pandas stored, in its fixed or its table format. The index is left out."""

from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from hpcbpx.io.formats import hdf5_objects as objects
from hpcbpx.io.formats.hdf5_array import Hdf5Array
from hpcbpx.io.formats.hdf5_virtual import open_cells
from hpcbpx.io.formats.pickles import load_inert
from hpcbpx.io.source import (
    SLAB_BYTES,
    Damaged,
    InMemory,
    NotAMatrix,
    Reading,
    Source,
    Transposed,
    cast,
    cuts,
    number_type,
)


class SideBySide(Source):
    """Blocks of equal height. `places` has, for each block, where its columns go."""

    def __init__(self, blocks: Sequence[Source], places: Sequence[np.ndarray]) -> None:
        self._blocks = list(zip(blocks, places, strict=True))
        self.shape = (blocks[0].shape[0], sum(map(len, places)))
        self.dtype = np.result_type(*{block.dtype for block in blocks})
        if any(block.shape != (self.shape[0], len(place)) for block, place in self._blocks):
            raise Damaged("its columns differ in length")
        if chunks := [block.chunks for block in blocks if block.chunks]:
            self.chunks = (max(height for height, _ in chunks), max(width for _, width in chunks))

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        for block, places in self._blocks:
            wanted = (places >= columns.start) & (places < columns.stop)
            if not wanted.any():
                continue
            first, last = np.flatnonzero(wanted)[[0, -1]].tolist()
            span, targets = slice(first, last + 1), places - columns.start
            if wanted[span].all() and (np.diff(targets[span]) == 1).all():
                block.copy(rows, span, out[:, targets[first] : targets[last] + 1])
                continue
            for slab_rows, out_rows in cuts(rows, _slab_height(block, (last + 1 - first) * out.itemsize)):
                out[out_rows, targets[wanted]] = block.block(slab_rows, span)[:, wanted[span]]


class _Table(Source):
    """One record per row. A field holds one column or several."""

    def __init__(self, table: h5py.Dataset, places: dict[str, np.ndarray], reading: Reading) -> None:
        self._places = places
        self._cells, self._record = open_cells(table, reading), table.dtype
        self.shape = (self._cells.shape[0], sum(map(len, places.values())))
        self.dtype = np.result_type(*{number_type(table.dtype[field].base) for field in places})
        self.chunks = (self._cells.chunks[0] if self._cells.chunks else 1, self.shape[1])

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        for slab_rows, out_rows in cuts(rows, _slab_height(self, self._record.itemsize)):
            records = np.empty(slab_rows.stop - slab_rows.start, self._record)
            self._cells.read([range(slab_rows.start, slab_rows.stop)], records, self._record)
            values = np.empty((len(records), self.shape[1]), self.dtype)
            for field, places in self._places.items():
                values[:, places] = records[field].reshape(len(records), -1)
            cast(out[out_rows], values[:, columns])


def _slab_height(source: Source, row_bytes: int) -> int:
    chunk_height = source.chunks[0] if source.chunks else 1
    return max(SLAB_BYTES // row_bytes // chunk_height, 1) * chunk_height


def open_frame(group: h5py.Group, reading: Reading) -> Source:
    kind = objects.text_attribute(group, "pandas_type")
    if kind == "series":
        source = open_values(objects.follow(group, "values"), reading)
    elif kind == "frame":
        source = _open_fixed(group, reading)
    elif kind in ("frame_table", "series_table"):
        source = _open_table(group, reading)
    else:
        raise NotAMatrix(f"a pandas object of type {kind}")
    source.is_vector = kind.startswith("series")
    reading.note(f"pandas {kind.removesuffix('_table')}: its values as {source.dtype}, without the index")
    return source


def is_values(dataset: h5py.Dataset) -> bool:
    return "transposed" in dataset.attrs and "pandas_type" in dataset.parent.attrs


def open_values(dataset: h5py.Dataset, reading: Reading) -> Source:
    """Open an array of the fixed format."""
    meant = objects.text_attribute(dataset, "value_type")
    if meant.startswith(("datetime", "timedelta", "period", "object", "str")) or dataset.dtype.kind == "O":
        raise NotAMatrix("pandas dates or times" if "time" in meant else "pandas text or objects")
    if "shape" in dataset.attrs:  # An empty array, stored as one arbitrary value.
        shape = tuple(pickled(dataset, "shape"))[::-1]
        if 0 in shape:
            return InMemory(np.empty(shape, meant).reshape(shape[0], shape[1] if shape[1:] else 1))
    is_boolean = dataset.id.get_type().get_class() == h5py.h5t.BITFIELD
    source = Hdf5Array(dataset, reading, np.dtype(bool) if is_boolean else None, dataset.name)
    # pandas holds a block as columns × rows, so one that it "transposed" is the right way up.
    return source if source.is_vector or dataset.attrs.get("transposed") else Transposed(source)


def _open_fixed(group: h5py.Group, reading: Reading) -> Source:
    count = int(group.attrs["nblocks"])
    if not count:
        raise NotAMatrix("a pandas frame without columns")
    labels = [stored_labels(group, f"block{index}_items") for index in range(count)]
    blocks = []
    for index in range(count):
        try:
            blocks.append(open_values(objects.follow(group, f"block{index}_values"), reading))
        except NotAMatrix:
            raise _not_numeric(labels[index][0]) from None
    return SideBySide(blocks, _places(labels, stored_labels(group, "axis0")))


def _open_table(group: h5py.Group, reading: Reading) -> Source:
    table = objects.follow(group, "table")
    [(axis, order)] = pickled(group, "non_index_axes")
    # The levels of a MultiIndex are stored like columns.
    levels = pickled(group, "levels") if isinstance(group.attrs.get("levels"), bytes) else []
    labels = {field: pickled(table, f"{field}_kind") for field in pickled(group, "values_cols")}
    labels = {field: names for field, names in labels.items() if names[0] not in levels}
    for field, names in labels.items():
        is_number = objects.text_attribute(table, f"{field}_dtype").startswith(
            ("bool", "int", "uint", "float", "complex")
        )
        if not is_number or objects.text_attribute(table, f"{field}_meta") == "category":
            raise _not_numeric(names[0])
    places = _places(list(labels.values()), [name for name in order if name not in levels])
    source = _Table(table, dict(zip(labels, places, strict=True)), reading)
    return source if axis == 1 else Transposed(source)


def stored_labels(group: h5py.Group, key: str) -> list[Any]:
    if objects.text_attribute(group, f"{key}_variety") == "multi":
        levels = range(int(group.attrs[f"{key}_nlevels"]))
        names = [
            [*stored_labels(group, f"{key}_level{level}"), None] for level in levels
        ]  # Code -1 is no label.
        codes = [group[f"{key}_label{level}"][()] for level in levels]
        return [
            tuple(names[level][code] for level, code in enumerate(row)) for row in zip(*codes, strict=True)
        ]
    dataset = group[key]
    if open_cells(dataset, Reading()).warnings:
        raise Damaged("the names of its columns were never written")
    if dataset.dtype.kind == "O":  # Labels of mixed types: a pickled array, whose state ends with its items.
        return list(load_inert(dataset[0].tobytes()).state[-1])
    return [objects.decode(label) for label in dataset[()].tolist()]


def _places(blocks: list[list[Any]], order: list[Any]) -> list[np.ndarray]:
    """Return where the columns of each block stand in the frame. Equal labels keep their order."""
    free: dict[str, list[int]] = {}
    for place in reversed(range(len(order))):
        free.setdefault(_key(order[place]), []).append(place)
    try:
        places = [np.array([free[_key(label)].pop() for label in labels], int) for labels in blocks]
    except LookupError:
        raise Damaged("its blocks name columns that the frame lacks") from None
    if any(free.values()):
        raise Damaged("some of its columns are in no block")
    return places


def _key(label: Any) -> str:
    # A block whose labels are all whole stores them as integers, where the frame may have floats.
    return repr(int(label) if isinstance(label, float) and label.is_integer() else label)


def pickled(item: h5py.HLObject, name: str) -> Any:
    return load_inert(bytes(item.attrs[name]))


def _not_numeric(label: Any) -> NotAMatrix:
    return NotAMatrix(
        f"a pandas frame with text, dates or categories in column {label!r}",
        "save frame.select_dtypes('number') instead",
    )
