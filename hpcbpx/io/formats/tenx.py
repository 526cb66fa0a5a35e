"""The count matrices of 10x Genomics: the group /matrix since Cell Ranger 3, or a group for each genome."""

from collections import Counter

from hpcbpx.io.formats.nodes import Node
from hpcbpx.io.formats.sparse import CompressedRows
from hpcbpx.io.labels import Labels, from_vector
from hpcbpx.io.source import Damaged, Reading, Source

_PARTS = ("barcodes", "shape", "indptr", "indices", "data")


def is_matrix(group: Node) -> bool:
    return all(map(group.has, _PARTS))


def open_matrix(group: Node, reading: Reading) -> Source:
    """The file has genes × cells by columns, which is cells × genes by rows."""
    _, shape, starts, indices, values = map(group.member, _PARTS)
    if shape.shape != (2,):
        raise Damaged("its shape is not two numbers")
    genes, cells = map(int, shape.read(slice(None)))
    reading.note("10x Genomics sparse matrix: cells × genes")
    if types := _feature_list(group, "feature_type"):
        counts = Counter(from_vector("", types.shape[0], types.read))
        if len(counts) > 1:
            kinds = ", ".join(f"{count} of {kind}" for kind, count in counts.items())
            reading.warn(f"its columns are features of several kinds, and all are read: {kinds}")
    vectors = starts.stored(reading, "indptr"), indices.stored(reading, "indices")
    return CompressedRows((cells, genes), *vectors, values.stored(reading, "data"))


def labels(group: Node, axis: int) -> Labels | None:
    names = group.get("barcodes")
    if axis:
        names = _feature_list(group, "name") or group.get("gene_names") or group.get("genes")
    return from_vector(("barcode", "gene")[axis], names.shape[0], names.read) if names else None


def _feature_list(group: Node, name: str) -> Node | None:
    features = group.get("features")
    return features and features.get(name)
