"""Each script runs many cases in one launch, and prints the name of each that passes."""

import sys

from tests.groups import ranks_faults, ranks_products
from tests.launching import HPCBPX, ROOT, run


def assert_passes(script, ranks, command, directory):
    done = run(
        [*command, script.__file__],
        ranks,
        {"PYTHONPATH": ROOT, "MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS": 64},
        directory,
    )
    assert (done.returncode, done.stdout.split()) == (0, [x.__name__ for x in script.CASES]), done.stderr
    assert not list(directory.glob(".*"))


def test_products_of_every_kind(tmp_path):
    assert_passes(ranks_products, 7, [sys.executable], tmp_path)


def test_faults_of_masters_and_files(tmp_path):
    assert_passes(ranks_faults, 5, [*HPCBPX, "run"], tmp_path)
