"""Files as their authors saved them, against the answers in $HPCBPX_SAMPLES/manifest.json."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from hpcbpx.io.operands import open_operand
from tests.io.reading import assert_refused, whole

FOLDER = Path(os.environ.get("HPCBPX_SAMPLES", "")).absolute()
FILES = (
    json.loads((FOLDER / "manifest.json").read_text())["files"] if os.environ.get("HPCBPX_SAMPLES") else []
)


def entries(*expectations):
    """Without the samples there are no parameters, and pytest skips the test."""
    return [
        pytest.param(
            f"{FOLDER / file['file']}:{entry['dataset'] or ''}",
            entry,
            id=f"{file['file']}:{entry['dataset']}",
        )
        for file in FILES
        for entry in file["matrices"]
        if entry["expect"] in expectations
    ]


def assert_product(operand, reference):
    a = whole(operand).astype(complex if operand.dtype.kind == "c" else float)
    c = a.T @ a
    assert list(c.shape) == reference["ata_shape"]
    found = {"ata_fro": np.linalg.norm(c), "ata_trace": c.trace(), "ata_sum": c.sum()}
    found |= {"ata_first": c[0, 0], "ata_last": c[-1, -1], "a_fro": np.linalg.norm(a)}
    for key, value in found.items():
        meant = reference[key]
        meant = complex(meant["re"], meant["im"]) if isinstance(meant, dict) else meant
        assert value == pytest.approx(meant, rel=1e-9, abs=0), key


@pytest.mark.parametrize(("spec", "entry"), entries("read", "read_or_refuse"))
def test_matrix(spec, entry):
    has_no_marker = "as_stored" in entry
    with open_operand(spec, transpose=has_no_marker, fill=0) as operand:
        assert (list(operand.shape), operand.dtype) == ([*entry["shape"], 1][:2], entry["dtype"])
        assert_product(operand, entry["reference"])
    with open_operand(spec) as operand:
        assert np.isnan(whole(operand)).sum() == entry.get("masked_cells", 0)
        if has_no_marker:
            assert_product(operand, entry["as_stored"])


@pytest.mark.parametrize(("spec", "entry"), entries("refuse"))
def test_refusal_says_what_the_object_is(spec, entry):
    message = assert_refused(spec, f"{entry['dataset']} is ")
    assert "corrupt" not in message
