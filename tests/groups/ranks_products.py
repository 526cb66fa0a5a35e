"""Many products on the groups of one Cluster. It runs on seven ranks, in an empty directory."""

import os
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import hpcbpx
from hpcbpx.host.cgroups import read_table
from hpcbpx.io.operands import Operand
from tests.faults.jobs import is_product
from tests.groups.common import accepted, read, stored
from tests.io.genotypes import genotypes, write_bed
from tests.oracle import assert_product, random_matrix
from tests.statistics.oracle import centred, relationship

rng = np.random.default_rng(0)


def can_write(name):
    try:
        h5py.File(name, "r+").close()
    except OSError:
        return False
    return True


def arrays_of_every_type(cluster):
    for dtype, modulus, shape in [
        ("f8", None, (70, 90, 80)),
        ("c8", None, (33, 20, 170)),
        ("i8", None, (41, 67, 37)),
        ("u1", 2, (131, 40, 50)),
        ("i4", 101, (9, 1, 1)),
        ("f4", None, (0, 40, 40)),
        ("f8", None, (5, 0, 40)),
    ]:
        a, b = (random_matrix(rng, (shape[0], width), dtype) for width in shape[1:])
        with pytest.warns(UserWarning, match="through rank 0"):
            assert_product(cluster.multiply(a, b, modulus=modulus), a, b, modulus)
        assert cluster.report["groups"] == 2


def files_stay_away_from_rank_0(cluster):
    a, b = rng.standard_normal((2, 600, 600))
    cluster.multiply(stored("a.h5", a), stored("b.h5", b), out="c.h5")
    assert is_product(read("c.h5"), a, b)
    report = cluster.report
    assert report["bytes_through_rank_0"] < 0.02 * 3 * a.nbytes
    assert {(group["read_on"], group["write_on"]) for group in report["group_details"]} == {("nodes",) * 2}
    assert [group["nodes"] for group in report["group_details"]] == [[0, 1, 2], [3, 4, 5]]
    assert not report["warnings"]
    deadline = time.monotonic() + 30
    while not can_write("a.h5"):  # the workers close their files as they leave their group
        assert time.monotonic() < deadline
        time.sleep(0.01)


def a_gram_matrix_is_computed_above_its_diagonal(cluster):
    a = random_matrix(rng, (50, 200), "c16")
    cluster.multiply(stored("z.h5", a), "z.h5", conjugate=True, out="gram.h5")
    c = read("gram.h5")
    assert_product(c, a.conj(), a)
    assert np.array_equal(c, c.conj().T)
    assert all(tile["columns"][0] >= tile["rows"][0] for tile in accepted(cluster))
    assert len(accepted(cluster)) > 2


def deep_operands_are_split_along_the_depth(cluster):
    a, b = rng.standard_normal((2, 5000, 7))
    assert_product(cluster.multiply(a, b), a, b)
    depths = sorted(tile["depth"] for tile in accepted(cluster))
    assert len(depths) > 1
    assert [start for start, _ in depths] == [0, *(stop for _, stop in depths[:-1])]
    bits = random_matrix(rng, (3001, 5), "u1")
    assert_product(cluster.multiply(bits, bits, modulus=2), bits, bits, 2)


def only_the_total_of_integers_must_fit(cluster):
    big = np.full((4000, 1), 2**26)
    signs = np.where(np.arange(4000) < 2000, 1, -1)[:, None]
    assert_product(cluster.multiply(4 * big, big * signs), 4 * big, big * signs)
    for a in (big, np.tile(4 * big[:600], 60)):  # split along the depth, and in tiles
        with pytest.raises(hpcbpx.InputError, match="overflows"):
            cluster.multiply(a, a)


def each_group_decodes_its_own_losses(cluster):
    a, b = rng.standard_normal((2, 200, 300))
    assert is_product(cluster.multiply(a, b, tolerate=1, straggle={0: 0, 4: 0}), a, b)
    assert cluster.report["recovered_fraction"] > 0.2
    states = [node["state"] for node in cluster.report["node_details"]]
    assert [index for index, state in enumerate(states) if state == "silent"] == [0, 4]


def a_stuck_group_is_not_waited_for(cluster):
    a, b = rng.standard_normal((2, 60, 200))
    assert is_product(cluster.multiply(a, b, groups=3, straggle={0: 0, 1: 0}), a, b)
    assert 0 not in {tile["group"] for tile in accepted(cluster)}


def a_product_fails_with_its_last_group(cluster):
    a = np.ones((60, 200))
    with (
        pytest.warns(UserWarning, match="going on after a failure in group") as warned,
        pytest.raises(hpcbpx.RunError, match="every group has failed") as raised,
    ):
        cluster.multiply(a, a + 1, straggle=dict.fromkeys(range(6), 0), timeout=1)
    assert "node 5 (" in " ".join([str(raised.value), *(str(each.message) for each in warned)])


def statistics(cluster):
    for shape in ((60, 90), (4000, 6)):
        x = 1e6 + rng.standard_normal(shape)
        x[:, 3] = 5
        with np.errstate(all="ignore"):
            expected = np.corrcoef(x, rowvar=False)
        for operand in (x, stored(f"x{len(x)}.h5", x)):
            with pytest.warns(UserWarning, match="all cells are equal"):
                c = cluster.multiply(operand, operand, statistic="correlation")
            np.testing.assert_allclose(c, expected, atol=1e-9)


def statistics_of_deep_files_stay_away_from_rank_0(cluster):
    x = 1e9 + rng.standard_normal((20_000, 6))
    counts = genotypes((3000, 9), 0.1)
    sparse = scipy.sparse.random(4000, 30, 0.01, "lil", random_state=0)
    sparse[:, 1] = x[:4000, :1]
    scipy.sparse.save_npz("deep.npz", sparse.tocsr())
    cases = [
        (stored("deep.h5", x), "covariance", centred(x).T @ centred(x) / (len(x) - 1)),
        (write_bed(Path("deep.bed"), counts), "relationship", relationship(counts)),
        ("deep.npz", "correlation", np.corrcoef(centred(sparse.toarray()).T)),
    ]
    for operand, statistic, expected in cases:
        readers = set()
        with pytest.MonkeyPatch.context() as patch:
            for name in ("read", "read_genotypes", "read_sparse"):
                patch.setattr(Operand, name, lambda *_, name=name, readers=readers: readers.add(name))
            c = cluster.multiply(operand, statistic=statistic)
        assert not readers
        assert len({tuple(tile["depth"]) for tile in accepted(cluster)}) > 1
        np.testing.assert_allclose(c, expected.astype(float), rtol=0, atol=1e-13)
    np.testing.assert_allclose(cluster.multiply(counts, statistic="relationship"), relationship(counts))


def relationship_in_tiles(cluster):
    counts = genotypes((50, 150), 0.1)
    cluster.multiply(write_bed(Path("wide.bed"), counts), statistic="relationship", out="k.h5")
    np.testing.assert_allclose(read("k.h5"), relationship(counts), atol=1e-13)
    assert len({tuple(tile["columns"]) for tile in accepted(cluster)}) > 1


def sparse_operands(cluster):
    x = scipy.sparse.random(900, 300, 0.01, "csr", random_state=0)
    scipy.io.mmwrite("x.mtx", x)
    for operand in (x, "x.mtx"):
        np.testing.assert_allclose(cluster.multiply(operand, operand), (x.T @ x).toarray(), atol=1e-12)


def a_resident_matrix_outlasts_groups(cluster):
    a, b = rng.standard_normal((2, 80, 90))
    resident = cluster.load(a, tolerate=1)
    for groups in (6, 1):
        assert_product(cluster.multiply(b, a, groups=groups), b, a)
        assert cluster.report["groups"] == groups
        assert_product(resident.multiply(b), a, b)


def groups_get_the_memory_that_one_group_has_used(cluster):
    def resident():
        return sum(read_table(Path(f"/proc/{pid}/status"))["VmRSS"] for pid in PIDS[1:])

    a, b = rng.standard_normal((2, 60_000, 60))
    small = a[:99]
    for _ in range(2):
        assert is_product(cluster.multiply(a, b, groups=1), a, b)
        used, deadline = resident(), time.monotonic() + 30
        assert_product(cluster.multiply(small, small), small, small)
        while resident() > used - b.nbytes / 4:
            assert time.monotonic() < deadline
            time.sleep(0.01)


def bad_options_leave_the_cluster_usable(cluster):
    a = np.ones((3, 3))
    for options, message in [
        ({"groups": 7}, "7 groups take at least 7 nodes"),
        ({"tolerate": 3}, "2 groups that each tolerate 3 take at least 8 nodes"),
        ({"groups": 0}, "at least 1"),
        ({"groups": "many"}, "auto or a whole number"),
        ({"straggle": {6: 0}}, "the nodes are 0 to 5"),
    ]:
        with pytest.raises(hpcbpx.InputError, match=message):
            cluster.multiply(a, a, **options)
    assert_product(cluster.multiply(a, a), a, a)


CASES = [
    arrays_of_every_type,
    files_stay_away_from_rank_0,
    a_gram_matrix_is_computed_above_its_diagonal,
    deep_operands_are_split_along_the_depth,
    only_the_total_of_integers_must_fit,
    each_group_decodes_its_own_losses,
    a_stuck_group_is_not_waited_for,
    a_product_fails_with_its_last_group,
    statistics,
    statistics_of_deep_files_stay_away_from_rank_0,
    relationship_in_tiles,
    sparse_operands,
    a_resident_matrix_outlasts_groups,
    groups_get_the_memory_that_one_group_has_used,
    bad_options_leave_the_cluster_usable,
]

if __name__ == "__main__":
    from mpi4py import MPI

    PIDS = MPI.COMM_WORLD.gather(os.getpid())
    warnings.filterwarnings("ignore", "an operand in memory")
    with hpcbpx.Cluster(ranks_per_node=1, groups=2) as cluster:
        for case in CASES if cluster else ():
            case(cluster)
            print(case.__name__, flush=True)
