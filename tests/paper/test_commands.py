import json
import math
import subprocess
import sys

import pytest

from hpcbpx.cli import bounds, model
from hpcbpx.cli.main import main
from hpcbpx.paper.system import SCHEMES

BOUNDS = "bounds -k 100 -b 100 --sigma 7"
MODEL = "model --scheme amds -n 106 -k 100 -b 100 --sigma 7 -c 50 --rho 50 --mu 1"


@pytest.fixture
def answer(capsys):
    def run(command):
        assert main([*command.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_bounds_as_json(answer):
    assert answer(BOUNDS) == {"n_max": 106, "n_max_classical": 106}
    assert answer(f"{BOUNDS} -k 40 --eps 5") == {"n_max": None, "n_max_classical": 47}
    assert answer(f"{BOUNDS} -k 1e40 --eps 3") == {"n_max": 10**40 + 27, "n_max_classical": 10**40 + 6}


def test_eps_is_read_exactly(answer):
    # 10·(11 - 10·1.1) is 0, which leaves sigma - 1 = 9 as the denominator; floats leave 9 - 2e-14.
    expected = ((110 + 9) * 10 - 36) // 9
    for eps in ("0.1", "1/10", "1e-1"):
        assert answer(f"bounds -k 11 -b 10 --sigma 10 --eps {eps}")["n_max"] == expected
    assert answer("bounds -k 11 -b 1e20 --sigma 10 --eps 0.1")["n_max"] == (11 * 10**21 + 54) // 9


def test_bounds_as_a_table(capsys):
    assert main([*BOUNDS.split(), "-k", "40", "--eps", "5"]) == 0
    _, asymptotic, classical, patterns = capsys.readouterr().out.splitlines()[:4]
    assert "no bound" in asymptotic
    assert classical.split()[-3:] == ["47", "7", "0.8510638"]
    assert patterns.split()[-3:-1] == ["43", "3"]


def test_model_as_json(answer):
    expected = {"encode": 0, "cluster": 51.5697, "decode": 125.978, "total": 177.548}
    assert answer(MODEL) == pytest.approx(expected, rel=1e-5)
    assert answer("model --scheme uncoded -k 3 -b 1 -c 1 --rho 1 --mu 2")["total"] == pytest.approx(11 / 12)
    assert answer(f"{MODEL} --form corrected")["cluster"] == pytest.approx(49.0, abs=0.05)
    assert answer(f"{MODEL} --form printed")["cluster"] == pytest.approx(2.4e12, rel=0.01)


def test_simulation_and_traffic_on_request(answer):
    result = answer(f"{MODEL} --trials 1000 --seed 3 --depth 10")
    assert (result["to_workers"], result["to_master"]) == (1484000, 10000)
    assert abs(result["total_simulated"] - result["total"]) < 4 * result["total_standard_error"] < 6
    assert answer(f"{MODEL} --trials 1000 --seed 4")["total_simulated"] != result["total_simulated"]


def test_model_warns_of_a_code_that_cannot_exist(capsys):
    assert main(MODEL.split()) == 0
    output = capsys.readouterr()
    assert "no such code can exist" in output.err
    assert "148400 × depth" in output.out
    assert main([*MODEL.split(), "-n", "101"]) == 0
    assert not capsys.readouterr().err


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("k", ["1", "1e25", "1e50"])
def test_extreme_parameters_give_finite_numbers(answer, scheme, k):
    sizes = f"-n 1e50 -k {k} -b 1e50 --sigma 1e50 --eps 1e50 -c 1e-50 --rho 1 --mu 1e-50 --depth 1e50"
    result = answer(f"model --scheme {scheme} {sizes} --trials 1000")
    assert all(math.isfinite(value) for value in result.values())
    assert result["total_simulated"] == pytest.approx(result["total"], rel=0.15)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"{BOUNDS} -k 0", "k must be"),
        (f"{BOUNDS} -b 2.5", "b must be"),
        (f"{BOUNDS} -b 1e51", "b must be"),
        (f"{BOUNDS} --sigma -1", "sigma must be"),
        (f"{BOUNDS} -k 2 -b 1 --sigma 10", "cannot sum"),
        *[
            (f"{BOUNDS} --eps {eps}", "eps must be")
            for eps in ("-1", "nan", "inf", "1/0", "x", "1e-999999999")
        ],
        (f"{MODEL} -n 99", "fewer than"),
        (f"{MODEL} --mu 0", "mu must be"),
        (f"{MODEL} -c nan", "c must be"),
        (f"{MODEL} --rho 0.5", "rho must be"),
        (f"{MODEL} --trials 1", "trials must be"),
        (f"{MODEL} --trials 1e12", "trials must be"),
        (f"{MODEL} --seed -1", "seed must be"),
        (f"{MODEL} --depth 0", "depth must be"),
        (f"{MODEL} -n 100 --form corrected", "diverges"),
        (f"{MODEL} --sigma 1000 --form printed", "overflows"),
        (MODEL.replace("-n 106", ""), "give -n"),
        (MODEL.replace("--sigma 7", ""), "give --sigma"),
    ],
)
def test_nonsense_is_refused(capsys, command, cause):
    assert main(command.split()) == 2
    output = capsys.readouterr()
    assert cause in output.err
    assert not output.out


def test_the_examples_in_the_help_run_without_heavy_libraries():
    lines = (bounds.__doc__ + model.__doc__).splitlines()
    examples = [line.split()[1:] for line in lines if line.startswith("  hpcbpx ")]
    script = f"""
import sys
from hpcbpx.cli.main import main
print([main(words) for words in {examples}], {{"mpi4py", "scipy", "matplotlib", "numba"}} & set(sys.modules))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert result.stdout.splitlines()[-1] == "[0, 0, 0, 0] set()"
