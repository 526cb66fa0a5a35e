import pytest

from hpcbpx.codes import arrays
from hpcbpx.codes.catalogue import select_code
from hpcbpx.codes.mojette import mojette_code
from hpcbpx.codes.names import NAMES
from hpcbpx.errors import InputError
from tests.codes.oracle import is_exact, survives


def test_every_known_size_is_exact_and_holds_all_data_plainly():
    for n in range(1, 17):
        for t in range(n):
            if min(t, n - t) <= 2 or n <= 7:
                code = select_code("array", None, n, t, 32)
                assert (code.n, code.tolerance) == (n, t)
                assert is_exact(code)
                if min(t, n - t) <= 2:
                    assert sum(arrays.plain_counts(code)) >= code.blocks
            else:
                with pytest.raises(InputError, match="--scheme mojette"):
                    select_code("array", None, n, t, 32)


@pytest.mark.parametrize(
    ("n", "t", "name"),
    [(4, 0, "trivial"), (4, 3, "repetition"), (6, 1, "parity"), (7, 2, "x-code"), (9, 2, "b-code"),
     (6, 2, "shortened-b-code"), (6, 4, "p1f"), (7, 3, "small-7-4")],
)  # fmt: skip
def test_best_code(n, t, name):
    assert select_code("array", None, n, t, 32).name == name


def test_refusal_tells_unknown_from_impossible():
    with pytest.raises(InputError, match="is known, although"):
        select_code("array", None, 8, 3, 32)
    # C(106, 6) = 1705904746 patterns need 7·100·b to be as large.
    with pytest.raises(InputError, match="is possible with fewer than 2,437,007"):
        select_code("array", None, 106, 6, 100)


@pytest.mark.parametrize("name", NAMES)
def test_a_name_gives_a_sound_code_or_a_refusal(name):
    built = 0
    for n in range(1, 9):
        for t in (None, *range(-1, n + 1)):
            try:
                code = select_code("array", name, n, t, 3)
            except InputError:
                continue
            built += 1
            assert survives(code, code.tolerance)
            if code not in arrays.EXAMPLES + arrays.SMALL:
                assert code.n == n
                assert code.tolerance >= (t or 0)
    assert built


@pytest.mark.parametrize(
    ("name", "nodes", "tolerate", "shape"),
    [
        (None, 6, 2, (6, 4, 2, 8)),
        (None, 6, None, (6, 5, 1, 8)),
        (None, 1, None, (1, 1, 0, 8)),
        ("mojette", 6, 2, (6, 4, 2, 8)),
        ("mojette:qe=1,b=40", 6, 2, (6, 8, 2, 40)),
        ("mojette:qe=1,k=5,b=40", 6, 2, (6, 5, 3, 40)),
        ("Mojette: systematic, qe=2", 6, 2, (6, 4, 2, 8)),
        ("mojette:systematic,k=3", 6, None, (6, 3, 3, 8)),
        ("mojette:0/1,1/2,-1/2,1/1", 9, 1, (4, 4, 1, 8)),
        ("Example-1", 9, 1, (5, 2, 3, 2)),
        ("bcode", 7, None, (7, 5, 2, 3)),
        ("shortened_b_code", 8, 2, (8, 6, 2, 4)),
        ("p1f", 8, None, (8, 2, 6, 4)),
        ("p1f", 7, 2, (7, 2, 5, 3)),
        ("x-code", 6, 1, (6, 5, 1, 7)),
        ("chain:b=4", 5, None, (5, 4, 1, 4)),
        ("small", 7, 4, (7, 3, 4, 7)),
    ],
)
def test_sizes(name, nodes, tolerate, shape):
    code = select_code("mojette", name, nodes, tolerate, 8)
    assert (code.n, code.k, code.tolerance, code.b) == shape


def test_directions_are_used_as_given():
    code = select_code("array", "mojette:systematic,-3/2,0/1", 5, None, 4)
    assert code == mojette_code(3, 4, [(-3, 2), (0, 1)], systematic=True)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mojete:qe=1", "did you mean mojette"),
        ("", "the codes are"),
        ("absent.toml", "cannot read"),
        ("x-code", "prime"),
        ("chain", "tolerates 1"),
        ("chain:k=3", "only b=B"),
        ("b-code:b=4", "multiple"),
        ("mojette:b=0", "at least 1"),
        ("mojette:b=2,b=3", "both"),
        ("mojette:b=99999999", "limit"),
        ("b-code:b=99999999", "limit"),
        ("mojette:qe=99", "between 1 and 30"),
        ("mojette:qe=1,1/1", "either"),
        ("mojette:systematic,k=7", "do not fit"),
        ("mojette:k=9,b=99", "Katz"),
    ],
)
def test_refusals(name, message):
    with pytest.raises(InputError, match=message):
        select_code("array", name, 6, 2, 8)
