"""Every scheme multiplies over real MPI, without the nodes that it claims to do without."""

import pickle
import sys

import numpy as np
import pytest

from tests.command import scheme_cases
from tests.command.outcomes import assert_decoded, dataset, report
from tests.launching import ROOT, run, succeeded
from tests.oracle import assert_product


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("schemes")
    succeeded(run([sys.executable, "-m", "tests.command.scheme_cases", folder], 7, cwd=ROOT))
    return pickle.loads((folder / "outcomes.pickle").read_bytes())


@pytest.mark.parametrize("name", scheme_cases.CASES)
def test_scheme(outcomes, name):
    dtype, options = scheme_cases.CASES[name]
    c, facts = outcomes[name]
    assert c is not None, facts
    assert_product(c, *scheme_cases.operands(dtype), options.get("modulus"))
    assert (facts["scheme"], facts["nodes"]) == (options.get("scheme", "mojette"), 6)
    answered = {event["node"] for event in facts["timeline"] if event["kind"] != "cancelled"}
    assert answered.isdisjoint(options["straggle"])
    if name == "dynamic":
        assert facts["reassigned_fraction"] > 0
    elif name == "uncoded":
        assert facts["recovered_fraction"] == facts["reassigned_fraction"] == 0
    else:
        assert_decoded(facts)


def save_integers():
    a, b = scheme_cases.operands("int64")
    np.save("a.npy", a)
    np.save("b.npy", b)
    return a, b


def test_the_papers_mojette_code_decodes_all_of_c_from_k_whole_nodes(operands, command):
    a, b = save_integers()
    options = "--code mojette --ranks-per-node 1 --tolerate 2 --straggle 0:0 --straggle 3:0"
    succeeded(command(f"multiply a.npy b.npy -o C.h5 {options} --report run.json", 6))
    assert_product(dataset(), a, b)
    facts = report()
    assert (facts["recovered_fraction"], facts["reassigned_fraction"]) == (1, 0)
    assert {event["node"] for event in facts["timeline"] if event["kind"] != "cancelled"} == {1, 2, 4}


def test_the_papers_variants_on_the_command_line(operands, command):
    a, b = save_integers()
    options = "--scheme array --code parity --layout grid --encode-on master --modulus 257"
    drill = "--ranks-per-node 1 --straggle 1:0 --report run.json"
    succeeded(command(f"multiply a.npy b.npy -o C.h5 {options} {drill}", 4))
    assert_product(dataset(), a, b, 257)
    assert "parity" in report()["code"]
    assert_decoded(report())


def test_the_report_tells_where_the_encoding_was_paid_for(outcomes):
    on_nodes, on_master = (outcomes[f"encoded on the {place}"][1] for place in ("nodes", "master"))
    assert "encode" in {event["kind"] for event in on_nodes["timeline"]}
    assert "encode" not in {event["kind"] for event in on_master["timeline"]}
    assert min(on_nodes["encoding_additions"], on_master["encoding_additions"]) > 0
