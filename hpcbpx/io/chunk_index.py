"""The index that tells HDF5 where a dataset's chunks lie.

HDF5 has no call that adopts chunks which others have already written, so the index is made here. It is the
"version 1 B-tree" of the HDF5 File Format Specification (section III.A.1), which every release reads.
"""

import math

import numpy as np

from hpcbpx.io.chunks import ChunkGrid

EMPTY_ROOT = b"TREE\x01\x00\x00\x00"
"""How a tree without chunks begins: signature, type, level and number of children."""
_WIDTH = 64  # children of a node, in a file with the default settings
_NOWHERE = 2**64 - 1
_KEY = np.dtype([("bytes", "<u4"), ("filters", "<u4"), ("corner", "<u8", 3)])
_NODE = np.dtype(
    [
        ("signature", "S5"),
        ("level", "u1"),
        ("used", "<u2"),
        ("left", "<u8"),
        ("right", "<u8"),
        ("entries", [("key", _KEY), ("child", "<u8")], _WIDTH + 1),  # The last has a key and no child.
    ]
)
NODE_BYTES = _NODE.itemsize - 8


def index_bytes(grid: ChunkGrid) -> int:
    """Return the room for all nodes but the root."""
    count, nodes = math.prod(grid.counts), 0
    while count > _WIDTH:
        count = math.ceil(count / _WIDTH)
        nodes += count
    return nodes * NODE_BYTES


def build_index(grid: ChunkGrid, addresses: np.ndarray, start: int) -> tuple[bytes, bytes]:
    """Return the root, and the other nodes, which must lie at `start`. `addresses` has one for each chunk."""
    children = addresses.reshape(-1)
    # A child lies between its own key and the next. So one more key follows, beyond the last chunk.
    keys = np.zeros(len(children) + 1, _KEY)
    keys["bytes"][:-1] = grid.chunk_bytes
    keys["corner"][:-1, :2] = np.indices(grid.counts).reshape(2, -1).T * grid.grain
    keys["corner"][-1] = *np.multiply(grid.counts, grid.grain), grid.dtype.itemsize
    below, level = b"", 0
    while True:
        firsts = range(0, len(children), _WIDTH)
        places = start + len(below) + NODE_BYTES * np.arange(len(firsts), dtype=np.uint64)
        nodes = np.zeros(len(firsts), _NODE)
        nodes["signature"], nodes["level"] = EMPTY_ROOT[:5], level
        nodes["left"] = nodes["right"] = _NOWHERE
        nodes["left"][1:], nodes["right"][:-1] = places[:-1], places[1:]
        for node, first in zip(nodes, firsts, strict=True):
            node["used"] = used = min(_WIDTH, len(children) - first)
            node["entries"]["key"][: used + 1] = keys[first : first + used + 1]
            node["entries"]["child"][:used] = children[first : first + used]
        packed = nodes.view(np.uint8).reshape(len(nodes), -1)[:, :NODE_BYTES].tobytes()
        if len(nodes) == 1:
            return packed, below
        children, keys = places, keys[[*firsts, len(children)]]
        below, level = below + packed, level + 1
