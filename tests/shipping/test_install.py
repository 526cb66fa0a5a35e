"""Install as a user does, into a new environment, and run the main job from outside the checkout."""

import shutil
import sys
import zipfile
from pathlib import Path

import pytest

from tests.command.outcomes import assert_decoded, dataset, report
from tests.launching import ROOT, require, run, succeeded
from tests.oracle import assert_product

pytestmark = pytest.mark.timeout(900)
CLEAN = {"PYTHONPATH": None}


def pip(environment, *words):
    succeeded(run([sys.executable, "-m", "pip", "--python", environment, *words], env=CLEAN, limit=800))


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    succeeded(run([sys.executable, "-m", "venv", "--without-pip", folder]))
    yield folder
    shutil.rmtree(folder)


def check_main_job(environment):
    a, b = (ROOT / "inputs" / name for name in ("A.h5", "B.h5"))
    options = "-o C.h5 --ranks 4 --ranks-per-node 1 --straggle 1:0 --report run.json"
    succeeded(run([environment / "bin/hpcbpx", "multiply", a, b, *options.split()], env=CLEAN))
    assert_product(dataset(), dataset(a, "A"), dataset(b, "B"))
    assert_decoded(report())
    script = "import hpcbpx; print(hpcbpx.__file__)"
    found = succeeded(run([environment / "bin/python", "-c", script], env=CLEAN)).stdout
    assert Path(found.strip()).is_relative_to(environment)


@pytest.fixture(autouse=True)
def elsewhere(environment, tmp_path, monkeypatch):
    """The tests share the dependencies, but not hpcbpx."""
    monkeypatch.chdir(tmp_path)
    yield
    pip(environment, "uninstall", "--yes", "hpcbpx")


def test_git_url(environment):
    require(shutil.which("git") and (ROOT / ".git").exists(), "a git checkout")
    url = ROOT.as_uri().replace("file://", "git+file://localhost")
    pip(environment, "install", "--no-compile", f"hpcbpx[mpich] @ {url}")
    check_main_job(environment)


def test_wheel(environment):
    pip(environment, "wheel", "--no-deps", ROOT)
    (wheel,) = Path().glob("hpcbpx-*-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert "hpcbpx/py.typed" in names
    assert any(name.endswith(".dist-info/licenses/LICENSE") for name in names)
    assert all(name.startswith("hpcbpx") and "__pycache__" not in name for name in names)
    pip(environment, "install", "--no-compile", f"{wheel}[mpich]")
    check_main_job(environment)
