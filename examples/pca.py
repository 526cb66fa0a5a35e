"""The principal components of a matrix in a file, found while nodes may slow down, freeze or die.

    mpiexec -n 7 hpcbpx run examples/pca.py data.h5:/X 10 pca.npz --tolerate 2 --ranks-per-node 1

Rows are observations. The output holds `mean`, `components` (one in each row), their `variance`, and
`scores`, so that the matrix is about `mean + scores @ components`.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, aslinearoperator, svds

import hpcbpx


def pca(x: LinearOperator, count: int) -> dict[str, np.ndarray]:
    rows = x.shape[0]
    ones = np.ones((rows, 1), x.dtype)
    mean = (x.T @ ones).T / rows
    if not np.isfinite(mean).all():
        sys.exit("pca: the matrix has missing or infinite cells")
    # X − 1·mean is never formed: each product with X is corrected instead. That loses as many digits as
    # the means are larger than the spread of the columns.
    centred = x - aslinearoperator(ones) @ aslinearoperator(mean)
    u, s, vt = svds(centred, count)
    order = np.argsort(-s)
    return {
        "mean": mean[0],
        "components": vt[order],
        "variance": s[order] ** 2 / (rows - 1),
        "scores": u[:, order] * s[order],
    }


def save(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """The file gets its name only when it is complete."""
    partial = path.with_name(f"{path.name}.partial")
    with partial.open("wb") as file:
        np.savez(file, **arrays)
    partial.replace(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("matrix", metavar="FILE[:DATASET]")
    parser.add_argument("components", type=int, help="how many to find")
    parser.add_argument("output", type=Path, help="an .npz file")
    parser.add_argument("--tolerate", type=int, metavar="T", help="how many nodes may be lost at once")
    parser.add_argument("--ranks-per-node", type=int, metavar="N", help="by default, each host is a node")
    args = parser.parse_args()

    with hpcbpx.Cluster(ranks_per_node=args.ranks_per_node, tolerate=args.tolerate) as cluster:
        if cluster is None:  # every rank but 0, once its work is done
            return
        if args.output.exists() or not args.output.parent.is_dir():
            sys.exit(f"pca: the output {args.output} must be a new file, in a folder that exists")
        x = cluster.load(args.matrix).operator
        most = min(x.shape) - (2 if x.dtype.kind == "c" else 1)  # the limit of svds
        if not 1 <= args.components <= most:
            sys.exit(f"pca: ask for at least 1 component, and at most {most}")
        print(f"loaded {x.shape[0]} observations of {x.shape[1]} variables", flush=True)
        save(args.output, pca(x, args.components))
        report = cluster.report
        print("nodes:", ", ".join(node["state"] for node in report["node_details"]))
        print(f"{report['recovered_fraction']:.0%} of the last product was decoded", flush=True)


if __name__ == "__main__":
    try:
        main()
    except (hpcbpx.InputError, hpcbpx.RunError, ArpackError) as error:
        sys.exit(f"pca: {error}")
