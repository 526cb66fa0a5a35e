"""What the tests of the readers share."""

import itertools
import pickle
import re

import h5py
import numpy as np
import pytest

from hpcbpx.errors import InputError
from hpcbpx.io.operands import open_operand


def numbers(shape=(13, 7), dtype=float, seed=0):
    random = np.random.default_rng(seed)
    values = random.uniform(-1.9, 100, shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * random.uniform(-9, 9, shape)
    if np.dtype(dtype).kind == "b":
        values = values > 50
    return (abs(values) if np.dtype(dtype).kind == "u" else values).astype(dtype)


def write_hdf5(path, values, name="A", attributes=None, **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=values, **options).attrs.update(attributes or {})
    return path


def start_with(path, header):
    """Make an empty HDF5 file whose user block begins with `header`."""
    h5py.File(path, "w", userblock_size=512).close()
    with open(path, "r+b") as file:
        file.write(header)
    return path


def whole(operand):
    return operand.read(slice(0, operand.shape[0]), slice(0, operand.shape[1]))


def assert_reads(spec, expected, **options):
    """Compare whole and in blocks, both ways round, cast and through a pickled copy; return the notes."""
    for transpose in (True, False):
        meant = expected.T if transpose else expected
        with open_operand(str(spec), transpose=transpose, **options) as operand:
            assert (operand.shape, operand.dtype) == (meant.shape, meant.dtype.newbyteorder("="))
            np.testing.assert_array_equal(whole(operand), meant)
            pickled = pickle.dumps(operand)
        with pickle.loads(pickled) as copy:
            edges = [itertools.pairwise([0, n // 3, n - n // 4, n]) for n in meant.shape]
            for (top, bottom), (left, right) in itertools.product(*edges):
                for dtype in (copy.dtype, np.complex128):
                    out = np.ones((bottom - top, right - left), dtype)
                    assert copy.read(slice(top, bottom), slice(left, right), out) is out
                    np.testing.assert_array_equal(out, meant[top:bottom, left:right].astype(dtype))
    assert len(set(operand.notes)) == len(operand.notes)
    return "\n".join(operand.notes)


def assert_refused(spec, *phrases, **options):
    """The message must be one line that has each phrase outside the test's own path; return it."""
    with pytest.raises(InputError) as caught, open_operand(str(spec), **options) as operand:
        whole(operand)
    message = str(caught.value)
    assert "\n" not in message
    without_folder = re.sub(r"/\S*/pytest-\d+/[^/]*", "", message)
    for phrase in phrases:
        assert phrase in without_folder, message
    return message


def labels_of(spec, **options):
    """The labels of the rows and of the columns, each a list or None. A transposed copy must agree."""
    found = []
    for transpose in (False, True):
        with open_operand(str(spec), transpose=transpose, **options) as operand:
            found.append(tuple(labels and list(labels) for labels in map(operand.labels, (0, 1))))
    assert found[0] == found[1][::-1]
    return found[0]
