"""PLINK's .bed files."""

import itertools

import numpy as np
import pytest

import hpcbpx
from hpcbpx.io.operands import open_operand
from tests.io.genotypes import genotypes, packed, write_bed
from tests.io.reading import assert_reads, assert_refused
from tests.statistics.oracle import relationship


@pytest.mark.parametrize("by_variant", [True, False])
@pytest.mark.parametrize("shape", [(13, 7), (8, 4), (1, 1), (5, 18), (0, 3)])
def test_counts_stay_integers_unless_a_cell_is_missing(tmp_path, shape, by_variant):
    counts = genotypes(shape, missing=0)
    assert_reads(write_bed(tmp_path / "a.bed", counts, by_variant), counts.astype(np.int8))


@pytest.mark.parametrize("by_variant", [True, False])
def test_missing_cells(tmp_path, by_variant):
    counts = genotypes()
    path = write_bed(tmp_path / "a.bed", counts, by_variant)
    assert "warning: missing cells were read as NaN" in assert_reads(path, counts)
    assert_reads(path, np.nan_to_num(counts, nan=-1).astype(np.int8), fill=-1)
    assert_reads(path, np.nan_to_num(counts, nan=0.5), fill=0.5)


@pytest.mark.parametrize("by_variant", [True, False])
def test_packed_blocks_begin_at_any_sample(tmp_path, by_variant):
    counts = genotypes((9, 14))
    with open_operand(str(write_bed(tmp_path / "a.bed", counts, by_variant))) as operand:
        assert operand.has_genotypes
        for left, right in itertools.combinations(range(15), 2):
            block = slice(1, 8), slice(left, right)
            np.testing.assert_array_equal(operand.read_genotypes(*block), packed(counts[block]))


def test_spare_bits_are_no_missing_cells(tmp_path):
    path = write_bed(tmp_path / "a.bed", np.full((1, 1), 2))
    path.write_bytes(b"\x6c\x1b\x01\x54")
    assert_reads(path, np.full((1, 1), 2, np.int8))


def test_lists_saved_on_windows(tmp_path):
    counts = genotypes()
    path = write_bed(tmp_path / "chr1.qc.bed", counts)
    for listing in (path.with_suffix(".bim"), path.with_suffix(".fam")):
        listing.write_bytes(b"\xef\xbb\xbf# a note\n" + listing.read_bytes().replace(b"\n", b"\r\n\r\n"))
    assert_reads(path, counts)


def test_a_header_in_the_list_is_no_sample(tmp_path):
    counts = genotypes((40, 6))
    fam = write_bed(tmp_path / "a.bed", counts).with_suffix(".fam")
    fam.write_text("FID IID PAT MAT SEX PHENO\n" + fam.read_text())
    assert "a.fam" not in assert_reads(tmp_path / "a.bed", counts)


@pytest.mark.parametrize(
    ("listed", "phrase"), [(5, "genotypes beyond"), (7, "no genotypes for"), (8, "no genotypes for")]
)
def test_a_list_of_another_length_that_fills_as_many_bytes(tmp_path, listed, phrase):
    path = write_bed(tmp_path / "a.bed", genotypes((40, 6)), samples=range(listed))
    with open_operand(str(path)) as operand:
        assert any(f"{phrase} the last line of a.fam" in note for note in operand.notes)


def test_a_relationship_matrix_heeds_the_fill_value(tmp_path):
    counts = genotypes()
    c = hpcbpx.multiply(write_bed(tmp_path / "a.bed", counts), statistic="relationship", fill=0)
    np.testing.assert_allclose(c, relationship(np.nan_to_num(counts)), atol=1e-13)


def test_fingerprint_covers_the_lists(tmp_path):
    path = write_bed(tmp_path / "a.bed", genotypes())
    with open_operand(str(path)) as operand:
        before = operand.fingerprint()
        path.with_suffix(".fam").write_text("0 other 0 0 1 -9\n" * 7)
        assert operand.fingerprint() != before


def test_refusals(tmp_path):
    path = write_bed(tmp_path / "a.bed", genotypes())
    whole = path.read_bytes()
    path.write_bytes(whole[:-1])
    assert_refused(path, "has 28 bytes", "13 variants of a.bim", "7 samples of a.fam", "need 29")
    path.write_bytes(b"\x6c\x1b\x10" + whole[3:])
    assert_refused(path, ".pgen", "--make-bed")
    path.write_bytes(whole)
    path.with_suffix(".fam").write_text("0 a 0 0 1 -9\nb\n")
    assert_refused(path, "a.fam", "line 2")
    path.with_suffix(".bim").unlink()
    assert_refused(path, "a.bim is not beside it")
