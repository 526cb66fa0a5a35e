"""Count the work, traffic, decoding time and error of every scheme, with the same nodes lost.

The real master and workers multiply in virtual time, so all but the decoding time repeats exactly.
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

from hpcbpx.engine.arrays import ArrayMatrix, ArraySink
from hpcbpx.engine.product import Product
from hpcbpx.numerics.recipes import decode
from hpcbpx.numerics.select import warm_up
from hpcbpx.options import Options
from hpcbpx.simulate.virtual import Behaviour, Machine, virtual_coordinator, virtual_layout

NODES, TOLERATE = 6, 2
LOSSES = ((0, 1), (1, 3), (2, 5))
ROWS: dict[str, dict[str, Any]] = {
    "mojette": {},
    "mojette, encoded on the master": {"encode_on": "master"},
    "mojette, grid": {"layout": "grid"},
    **{
        name: {"scheme": name}
        for name in ("array", "product", "polynomial", "matdot", "replication", "dynamic", "uncoded")
    },
}


def multiply(
    a: np.ndarray, b: np.ndarray, lost: tuple[int, ...], options: dict[str, Any]
) -> tuple[np.ndarray, dict[str, Any]]:
    layout = virtual_layout([1] * NODES, 1 << 30)
    frozen = {layout.nodes[node].ranks[0]: Behaviour(frozen_from=0) for node in lost}
    chosen = Options().updated({"tolerate": TOLERATE, "relay": "off", "encode_on": "nodes", **options})
    coordinator = virtual_coordinator(layout, Machine(flops=10e9), frozen)
    product = Product(coordinator, ArrayMatrix(a), ArrayMatrix(b), chosen)
    sink = ArraySink((a.shape[1], b.shape[1]), a.dtype)
    spent = []

    def timed_decode(*arguments: Any) -> None:
        start = time.thread_time()
        decode(*arguments)
        spent.append(time.thread_time() - start)

    with mock.patch("hpcbpx.engine.assembly.decode", timed_decode):
        product.run(sink)
    return sink.array, product.report() | {"decode_seconds": sum(spent)}


def worst_error(c: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """In units of ‖aᵢ‖·‖bⱼ‖, against extended precision, on every row and a sample of the columns."""
    columns = slice(None, None, max(1, b.shape[1] // 8))
    left, right = a.astype(np.longdouble), b[:, columns].astype(np.longdouble)
    norms = np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=0))
    return float((np.abs(c[:, columns] - left.T @ right) / norms).max())


def cells(size: int, options: dict[str, Any]) -> Iterator[str]:
    rng = np.random.default_rng(0)
    a, b = (rng.standard_normal((size, size)) * 10 ** rng.uniform(-8, 8, size) for _ in "ab")
    losses = [()] if options.get("scheme") == "uncoded" else LOSSES
    good = multiply(a, b, (), options)[1]
    bad = [multiply(a, b, lost, options) for lost in losses]
    reports = [report for _, report in bad]
    yield good["code"]
    for key, unit in (("multiplications", size**3), ("bytes_sent", a.nbytes), ("bytes_received", a.nbytes)):
        yield f"{good[key] / unit:.2f} / {max(report[key] for report in reports) / unit:.2f}"
    yield f"{1e3 * min(report['decode_seconds'] for report in reports):.0f}"
    yield f"{max(worst_error(c, a, b) for c, _ in bad):.0e}"
    a, b = a.astype(np.float32), b.astype(np.float32)
    yield f"{max(worst_error(multiply(a, b, lost, options)[0], a, b) for lost in losses):.0e}"
    yield f"{max(report['reassigned_fraction'] for report in reports):.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.schemes", description=__doc__)
    parser.add_argument("--size", type=int, default=1536)
    size = parser.parse_args().size
    warm_up()
    print(f"{size}³ on {NODES} nodes: none lost / {TOLERATE} lost. Traffic is in units of one operand.\n")
    heads = ("Scheme", "Code", "Work", "Out", "Back", "Decoding, ms", "float64", "float32", "Reassigned")
    print("|", " | ".join(heads), "|\n" + "|---" * len(heads) + "|")
    for name, options in ROWS.items():
        print("|", " | ".join([name, *cells(size, options)]), "|", flush=True)


if __name__ == "__main__":
    main()
