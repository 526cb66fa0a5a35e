import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from hpcbpx import __version__
from tests.command.outcomes import assert_decoded, dataset, files, report
from tests.launching import ROOT, hpcbpx, require, run, succeeded
from tests.oracle import assert_product, random_matrix

JOB = "multiply A.h5 B.h5 -o C.h5"
NO_MPI = {"MPI4PY_LIBMPI": "/nonexistent/libmpi.so"}


def test_nodes_of_different_sizes_do_without_a_silent_one(operands, command):
    done = succeeded(command(f"{JOB} --ranks-per-node 2 --tolerate 1 --straggle 0:0 --report run.json", 6))
    assert_product(dataset(), *operands)
    facts = report()
    assert (facts["scheme"], facts["nodes"], facts["tolerate"]) == ("mojette", 3, 1)
    assert [node["ranks"] for node in facts["node_details"]] == [[1, 2], [3, 4], [5]]
    assert_decoded(facts)
    assert sorted(map(str, files())) == ["A.h5", "B.h5", "C.h5", "run.json"]

    assert done.stdout.count("wrote C.h5:/C: 211 × 97 float64, verified") == 1
    assert f"{facts['seconds']:.2f} s (read " in done.stdout
    assert f"{facts['gflops']:.1f} GFLOP/s" in done.stdout
    assert f"{facts['recovered_fraction']:.1%} of C decoded" in done.stdout
    assert f"node 0 ({facts['node_details'][0]['host']})" in done.stdout


def test_ranks_option_starts_the_launcher_and_cuts_the_host_into_nodes(operands):
    succeeded(
        hpcbpx(*f"{JOB} --ranks 4 --tolerate 2 --straggle 0:0 --straggle 2:0 --report run.json".split())
    )
    assert_product(dataset(), *operands)
    assert (report()["nodes"], report()["tolerate"]) == (3, 2)
    assert_decoded(report())


@pytest.mark.parametrize("ranks", [None, 1, 2])
def test_fewest_ranks(operands, command, ranks):
    succeeded(command(f"{JOB} --report run.json", ranks))
    assert_product(dataset(), *operands)
    assert (report()["nodes"], report()["tolerate"], report()["recovered_fraction"]) == (1, 0, 0)


@pytest.mark.parametrize("ranks", [None, 3])
def test_output_in_the_input_file(operands, command, ranks):
    a, b = operands
    with h5py.File("A.h5", "a") as file:
        file["B"] = b
        file.attrs["owner"] = "me"
    succeeded(command("multiply A.h5:/A A.h5:/B -o A.h5:/results/AtB --read-on nodes", ranks))
    assert_product(dataset("A.h5", "results/AtB"), a, b)
    with h5py.File("A.h5") as file:
        assert (file["A"][()] == a).all()
        assert (file["B"][()] == b).all()
        assert file.attrs["owner"] == "me"


def test_overwrite_replaces_and_resume_keeps(operands, command):
    a, b = operands
    succeeded(command("multiply A.h5 A.h5 -o C.h5"))
    assert_product(dataset(), a, a)
    succeeded(command(f"{JOB} --overwrite"))
    assert_product(dataset(), a, b)
    before = files()
    done = succeeded(command(f"{JOB} --resume"))
    assert done.stdout == "C.h5:/C holds this result; no round was left to compute\n"
    assert files() == before


def test_resuming_a_finished_job_keeps_only_its_own_report(operands, command):
    succeeded(command(f"{JOB} --resume --report run.json"))
    before = files()
    succeeded(command(f"multiply A.h5 B.h5 -o {Path('C.h5').absolute()} --resume --report run.json"))
    assert files() == before
    assert report()["rounds"] == 1

    succeeded(command("multiply A.h5 B.h5 -o D.h5 --report other.json"))
    Path("torn.json").write_text("{")
    for name in ("other.json", "torn.json", "new.json"):
        succeeded(command(f"{JOB} --resume --report {name}"))
        assert (report(name)["output"], report(name)["rounds"]) == ("C.h5:/C", 0)
        assert report(name).keys() == report().keys()


@pytest.mark.parametrize(
    ("options", "stored"),
    [
        ("--no-transpose", lambda a, b: (a.T, b)),
        ("--conjugate", lambda a, b: (a.conj(), b)),
        ("--transpose-a", lambda a, b: (a.T, b)),
        ("--transpose-b", lambda a, b: (a, b.T)),
        ("--transpose-a --no-transpose --conjugate", lambda a, b: (a.conj(), b)),
    ],
)
def test_forms_of_the_product(operands, command, options, stored):
    rng = np.random.default_rng(1)
    a, b = (random_matrix(rng, (13, 13), np.complex128) for _ in range(2))
    for name, values in zip("ab", stored(a, b), strict=True):
        np.save(f"{name}.npy", values)
    succeeded(command(f"multiply a.npy b.npy -o C.h5 {options}"))
    assert_product(dataset(), a, b)


def test_job_larger_than_the_memory_runs_in_rounds(operands, command):
    rng = np.random.default_rng(2)
    a, b = (random_matrix(rng, (700, columns), np.float32) for columns in (1500, 900))
    np.save("a.npy", a)
    np.save("b.npy", b)
    options = "--memory 8M --ranks-per-node 1 --straggle 1:0 --report run.json"
    succeeded(command(f"multiply a.npy b.npy -o C.h5 {options}", 4))
    assert_product(dataset(), a, b)
    assert report()["rounds"] > 1
    assert_decoded(report())


def test_uncoded_ignores_tolerate_with_a_warning_even_when_quiet(operands, command):
    done = succeeded(command(f"{JOB} --scheme uncoded --tolerate 3 --quiet"))
    assert done.stdout == ""
    assert done.stderr.startswith("hpcbpx: warning: the uncoded scheme ignores tolerate")
    assert_product(dataset(), *operands)


@pytest.mark.parametrize("name", ["C.npy", "C.mat"])
def test_output_named_like_another_format_gets_a_warning(operands, command, name):
    assert f"{name} is written as HDF5" in succeeded(command(f"multiply A.h5 B.h5 -o {name}")).stderr
    assert_product(dataset(name), *operands)


def test_output_records_how_it_was_made(operands, command):
    succeeded(command("multiply A.h5 B.h5:/B -o C.h5 --scheme replication --memory 1G"))
    with h5py.File("C.h5") as file:
        attributes = dict(file["C"].attrs)
    assert attributes["operand_a"] == f"{Path.cwd()}/A.h5:/A"
    assert attributes["operand_b"] == f"{Path.cwd()}/B.h5:/B"
    assert (attributes["hpcbpx_version"], attributes["format_version"]) == (__version__, 1)
    options = json.loads(attributes["options"])
    assert (options["scheme"], options["memory"]) == ("replication", 2**30)
    require(shutil.which("h5dump"), "h5dump")
    assert "( 211, 97 )" in succeeded(run(["h5dump", "-A", "C.h5"])).stdout


def test_odd_paths_pass_through_the_launcher(operands):
    source, target = "my: données $HOME 'x'.h5", "结果 *.h5"
    Path("A.h5").rename(source)
    succeeded(hpcbpx("multiply", f"{source}:/A", "B.h5", "-o", f"{target}:/a: b", "--ranks", 2))
    assert_product(dataset(target, "a: b"), *operands)


@pytest.mark.parametrize("options", ["", "--ranks 4 --tolerate 1 --straggle 2:0"])
def test_without_mpi_it_runs_in_one_process_and_says_so(operands, options):
    done = succeeded(hpcbpx(*f"{JOB} {options}".split(), env=NO_MPI))
    assert "no MPI library was found, so this runs in one process" in done.stderr
    assert_product(dataset(), *operands)


def test_version_and_help_need_no_mpi():
    script = """
import contextlib, sys
from hpcbpx.cli.main import COMMANDS, main
for words in (["--version"], ["--help"], *([name, "--help"] for name in COMMANDS)):
    with contextlib.suppress(SystemExit):
        main(words)
assert "mpi4py.MPI" not in sys.modules
"""
    done = succeeded(run([sys.executable, "-c", script], env=NO_MPI, cwd=ROOT))
    version, *pages = done.stdout.split("usage: ")
    assert (version, done.stderr) == (f"hpcbpx {__version__}\n", "")
    assert len(pages) == 11
    assert all("examples:\n  hpcbpx " in page for page in pages)


def test_ranks_import_only_what_they_use(operands):
    script = """
import sys
from hpcbpx.cli.main import main
from hpcbpx.host.launcher import launched
log = open(f"imports{launched().rank}", "w", buffering=1)
sys.addaudithook(lambda event, details: event == "import" and print(details[0], file=log))
sys.exit(main())
"""
    succeeded(run([sys.executable, "-c", script, *JOB.split(), "--ranks-per-node", 1], 3))
    master, worker = (set(Path(f"imports{rank}").read_text().split()) for rank in (0, 1))
    for_the_master = {"h5py", "hpcbpx.io", "hpcbpx.codes", "hpcbpx.scheduler.master"}
    assert for_the_master <= master
    assert for_the_master.isdisjoint(worker)
    assert (master | worker).isdisjoint({"hdf5plugin", "matplotlib", "scipy.linalg", "scipy.sparse", "tqdm"})
