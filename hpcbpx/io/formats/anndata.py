"""AnnData in HDF5 or Zarr: sparse matrices in the old and the new layout, frames, masked arrays and names."""

import numpy as np

from hpcbpx.io.formats.frames import SideBySide
from hpcbpx.io.formats.missing import Masked
from hpcbpx.io.formats.nodes import Node
from hpcbpx.io.formats.sparse import CompressedRows
from hpcbpx.io.labels import Labels, from_items, from_vector
from hpcbpx.io.source import Damaged, NotAMatrix, Reading, Source, Transposed, as_text

_NULLABLE = ("nullable-integer", "nullable-boolean")
# The frames whose indices name the rows and the columns of an array, by the array's name or its group's.
_NAMED_BY_NAME = {"X": ("obs", "var"), "raw.X": ("obs", "raw.var")}
_NAMED_BY_GROUP = {
    "layers": ("obs", "var"),
    "obs": ("obs", ""),
    "obsm": ("obs", ""),
    "obsp": ("obs", "obs"),
    "var": ("var", ""),
    "varm": ("var", ""),
    "varp": ("var", "var"),
}


def encoding(group: Node) -> str:
    """Return what a group encodes, or "" if it merely holds other objects."""
    if old := group.text("h5sparse_format"):
        return f"{old}_matrix"
    new = group.text("encoding-type")
    return "" if new in ("anndata", "MuData", "dict", "raw") else new


def open_group(group: Node, reading: Reading) -> Source:
    kind = encoding(group)
    if kind == "dataframe":
        return _open_frame(group, reading)
    if kind in _NULLABLE:
        return _open_nullable(group, reading)
    if kind not in ("csr_matrix", "csc_matrix"):
        raise NotAMatrix(f"an AnnData {kind} group")
    shape = group.attributes.get("shape", group.attributes.get("h5sparse_shape", ()))
    starts, indices, values = map(group.get, ("indptr", "indices", "data"))
    if np.shape(shape) != (2,) or not (starts and indices and values):
        raise Damaged("a sparse group needs a shape, indptr, indices and data")
    vectors = (
        starts.stored(reading, "indptr"),
        indices.stored(reading, "indices"),
        values.values(reading, "data"),
    )
    reading.note(f"AnnData sparse matrix ({kind[:3].upper()})")
    rows, columns = map(int, shape)
    if kind == "csr_matrix":
        return CompressedRows((rows, columns), *vectors)
    return Transposed(CompressedRows((columns, rows), *vectors))


def labels(root: Node, name: str, axis: int) -> Labels | None:
    """The names of the observations or variables along an axis, if the object is part of AnnData."""
    steps, nodes = name.strip("/").split("/"), [root]
    for step in steps:
        if (node := nodes[-1].get(step)) is None:
            return None
        nodes.append(node)
    if encoding(nodes[-1]) == "dataframe":
        return from_items("", _column_names(nodes[-1])) if axis else _index(nodes[-1], "")
    if steps[-1] in _NAMED_BY_NAME and steps[-2:-1] != ["layers"]:
        frame, depth = _NAMED_BY_NAME[steps[-1]][axis], len(steps) - 1
    elif len(steps) > 1 and steps[-2] in _NAMED_BY_GROUP:
        frame, depth = _NAMED_BY_GROUP[steps[-2]][axis], len(steps) - 2
    else:
        return None
    if frame == "obs" and depth and steps[depth - 1] == "raw":  # It has only its variables to itself.
        depth -= 1
    found = nodes[depth].get(frame)
    return _index(found, frame.removeprefix("raw.")) if found else None


def _index(frame: Node, name: str) -> Labels | None:
    if not frame.is_group:  # The old layout has a table of records.
        field = next((field for field in ("index", "_index") if field in (frame.dtype.names or ())), None)
        return from_vector(name, frame.shape[0], lambda span: frame.read(span)[field]) if field else None
    index = frame.get(frame.text("_index"))
    if index and (codes := index.get("codes")) and (categories := index.get("categories")):
        words = (categories.get("values") or categories).read(slice(None))
        return from_vector(name, codes.shape[0], lambda span: words[codes.read(span)])
    index = index and (index.get("values") or index)  # Text that may be missing is a group.
    return from_vector(name, index.shape[0], index.read) if index else None


def _column_names(frame: Node) -> list[str]:
    return [as_text(name) for name in frame.attributes.get("column-order", ())]


def _open_nullable(group: Node, reading: Reading) -> Source:
    if not (group.has("values") and group.has("mask")):
        raise Damaged("a nullable array needs values and a mask")
    values, mask = (part.stored(reading, part.name) for part in map(group.member, ("values", "mask")))
    if values.shape != mask.shape:
        raise Damaged("its values and its mask differ in shape")
    return Masked(values, mask, group.name, reading)


def _open_frame(group: Node, reading: Reading) -> Source:
    columns: list[Source] = []
    for name in _column_names(group):
        if (column := group.get(name)) is None:
            raise Damaged(f"its column {name!r} is missing")
        if column.is_group and encoding(column) in _NULLABLE:
            columns.append(_open_nullable(column, reading))
            continue
        # Old files store a category as its integer code, with a reference to the labels.
        if column.is_group or "categories" in column.attributes or column.dtype.kind not in "biufc":
            raise NotAMatrix(
                f"an AnnData frame with text or categories in column {name!r}", "name one column"
            )
        columns.append(column.values(reading, f"column {name!r}"))
    if not columns:
        raise NotAMatrix("an AnnData frame without columns")
    reading.note("AnnData frame: its columns in order, without the index")
    return SideBySide(columns, [np.array([place]) for place in range(len(columns))])
