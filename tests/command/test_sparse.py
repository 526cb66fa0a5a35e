"""The command on a sparse file that is large enough to stay sparse."""

import numpy as np
import pytest
import scipy.sparse

from hpcbpx.engine.product import Product
from hpcbpx.io.operands import Operand
from tests.command.outcomes import assert_decoded, dataset, report
from tests.io.sparse_files import save_anndata
from tests.launching import succeeded


@pytest.fixture
def counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = scipy.sparse.random(20_000, 400, 0.02, "csr", random_state=np.random.default_rng(0))
    x = (9 * x).ceil().astype(np.int32)
    save_anndata("X.h5ad", x)
    return x


@pytest.mark.parametrize("way", ["--relay on", "--read-on nodes"])
def test_nodes_get_sparse_pieces_and_do_without_a_silent_one(counts, command, way):
    line = f"multiply X.h5ad -o C.h5 --statistic correlation --ranks-per-node 1 --straggle 1:0 {way}"
    succeeded(command(f"{line} --report run.json", 4))
    np.testing.assert_allclose(dataset(), np.corrcoef(counts.toarray(), rowvar=False), atol=1e-13)
    assert_decoded(facts := report())
    assert 0 < facts["bytes_sent"] + facts["bytes_read_by_nodes"] < 8 * 20_000 * 400 / 5


def test_groups_keep_it_sparse(counts, command):
    succeeded(command("multiply X.h5ad -o C.h5 --center --ranks-per-node 1 --groups 2 --report run.json", 5))
    np.testing.assert_allclose(dataset(), np.cov(counts.toarray(), rowvar=False) * 19_999, atol=1e-9)
    assert report()["groups"] == 2
    assert report()["bytes_sent"] < 8 * 20_000 * 400 / 5


@pytest.mark.parametrize("options", ["", "--center"])
def test_an_interrupted_job_resumes_and_is_never_made_dense(counts, command, monkeypatch, options):
    line, rounds, add_round = (
        f"multiply X.h5ad -o C.h5 --memory 12M --resume {options}",
        [],
        Product._add_round,
    )

    def interrupt_the_second(product, total, tile, depth, *others):
        rounds.append((tile, depth))
        if len(rounds) == 2:
            raise KeyboardInterrupt("SIGINT")
        add_round(product, total, tile, depth, *others)

    monkeypatch.setattr(Product, "_add_round", interrupt_the_second)
    monkeypatch.delattr(Operand, "read")
    assert command(line).returncode == 1
    succeeded(command(line))
    assert rounds[2] == rounds[1]
    assert rounds[2][1].start > 0
    x = counts.toarray()
    x = x - x.mean(axis=0) * bool(options)
    np.testing.assert_allclose(dataset(), x.T @ x, atol=1e-9)
