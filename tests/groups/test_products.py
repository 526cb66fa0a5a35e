import sys
from pathlib import Path

from tests.groups.ranks_products import CASES
from tests.launching import ROOT, run


def test_products_of_every_kind(tmp_path):
    script = Path(__file__).with_name("ranks_products.py")
    done = run([sys.executable, script], 7, {"PYTHONPATH": ROOT}, tmp_path)
    assert (done.returncode, done.stdout.split()) == (0, [case.__name__ for case in CASES]), done.stderr
