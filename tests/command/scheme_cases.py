"""Products under every scheme. Run as a program on seven ranks, it saves their outcomes in a folder."""

import pickle
import sys
from pathlib import Path

import numpy as np

import hpcbpx
from tests.oracle import random_matrix

EXAMPLE_FILE = Path(__file__).parents[2] / "inputs/codes/example2.toml"
CODED = ("mojette", "array", "product", "polynomial", "matdot", "replication")
LARGE_PRIME = 2**31 - 1


def case(dtype, silent, **options):
    return dtype, {"tolerate": len(silent), "straggle": dict.fromkeys(silent, 0), **options}


CASES = {
    **{scheme: case("float64", [0, 3], scheme=scheme) for scheme in CODED},
    **{f"{scheme} mod p": case("int64", [1, 2], scheme=scheme, modulus=LARGE_PRIME) for scheme in CODED},
    **{f"{s} int": case("int32", [0, 5], scheme=s) for s in ("mojette", "array", "product", "replication")},
    **{f"{scheme} GF(2)": case("bool", [2, 4], scheme=scheme, modulus=2) for scheme in ("mojette", "array")},
    **{dtype: case(dtype, [0, 1, 2, 4]) for dtype in ("float32", "float64", "complex64", "complex128")},
    "example 1": case("float64", [0, 1, 3], scheme="array", code="example1"),
    "example 2 from its file": case("float64", [1, 4], scheme="array", code=EXAMPLE_FILE),
    "example 1 on a grid": case("int64", [0, 2, 3], scheme="array", code="example1", layout="grid"),
    "second construction": case("int64", [0, 1], code="mojette:qe=1"),
    "grid": case("float64", [1, 3], layout="grid"),
    "encoded on the nodes": case("float64", [4], encode_on="nodes"),
    "encoded on the master": case("float64", [4], encode_on="master"),
    "relayed": case("float64", [0], relay="on"),
    "dynamic": case("float64", [2], scheme="dynamic"),
    "uncoded": case("float64", [], scheme="uncoded"),
}


def operands(dtype):
    rng = np.random.default_rng(0)
    return random_matrix(rng, (37, 389), dtype), random_matrix(rng, (37, 101), dtype)


def main(folder):
    with hpcbpx.Cluster(ranks_per_node=1) as cluster:
        if cluster is None:
            return
        outcomes = {}
        for name, (dtype, options) in CASES.items():
            try:
                outcomes[name] = cluster.multiply(*operands(dtype), **options), cluster.report
            except (hpcbpx.InputError, hpcbpx.RunError) as error:
                outcomes[name] = None, error
        Path(folder, "outcomes.pickle").write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    main(sys.argv[1])
