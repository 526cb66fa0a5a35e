"""Ways in which an array may lie in memory, and shapes that are easy to get wrong."""

import numpy as np


def _read_only(x):
    x.flags.writeable = False
    return x


def _unaligned(x):
    return np.frombuffer(b"\0" + x.tobytes(), x.dtype, offset=1).reshape(x.shape)


FORMS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "strided": lambda x: x.repeat(2, axis=0).repeat(3, axis=1)[::2, ::3],
    "reversed": lambda x: x[::-1, ::-1],
    "big-endian": lambda x: x.astype(x.dtype.newbyteorder(">")),
    "broadcast": lambda x: np.broadcast_to(x[:1], x.shape),
    "read-only": _read_only,
    "unaligned": _unaligned,
}

# depth, rows, columns
SHAPES = [(1, 1, 1), (0, 3, 2), (4, 0, 2), (4, 3, 0), (5, 2, 3), (1, 97, 53), (7, 3, 211), (5003, 2, 3)]
