"""Multiply on four nodes with one straggler, with and without coding. `make demo` runs this."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np

FOLDER = Path("build/demo")
NODES = 4
SIZE = 3000
PATIENCE_SECONDS = 3
SCHEMES = {"coded": ["--tolerate", "1"], "uncoded": ["--scheme", "uncoded"]}


def hpcbpx(*words: object, shown: bool = True) -> subprocess.CompletedProcess[str]:
    arguments = [str(word) for word in words]
    done = subprocess.run(
        [sys.executable, "-m", "hpcbpx", *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if shown or done.returncode:
        print(f"\n$ hpcbpx {shlex.join(arguments)}\n{done.stdout}", end="", flush=True)
    return done


def read(path: Path) -> np.ndarray:
    with h5py.File(path) as file:
        (dataset,) = file.values()
        return dataset[()]


def multiply(a: Path, b: Path, name: str, options: list[str], shown: bool = True, patience: int = 0) -> str:
    """Returns the run's cell in the table, after checking its result against NumPy."""
    output, report = FOLDER / "C.h5", FOLDER / f"{name}.json"
    output.unlink(missing_ok=True)
    cluster = ["--ranks", NODES + 1, "--ranks-per-node", 1]
    limit = ["--timeout", patience] if patience else []
    done = hpcbpx("multiply", a, b, "-o", output, *cluster, *options, *limit, "--report", report, shown=shown)
    if patience and "no node has answered" in done.stdout:
        return f"gave up after {patience} s"
    if 0 < patience < 60 and "set-up did not finish" in done.stdout:  # a busy machine
        return multiply(a, b, name, options, shown, 3 * patience)
    if done.returncode:
        sys.exit("The demo failed. 'hpcbpx doctor' checks the installation.")
    left, right = read(a), read(b)
    bound = 2e-13 * np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=0))
    if not (abs(read(output) - left.T @ right) <= bound).all():
        sys.exit(f"{output} differs from NumPy's product")
    facts = json.loads(report.read_text())
    decoded = f", {facts['recovered_fraction']:.0%} decoded" if facts["tolerate"] else ""
    return f"{facts['seconds']:.2f} s{decoded}"


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    table = {"": list(SCHEMES)}

    print(f"1. The matrices in inputs/, on {NODES} nodes of which one never answers.")
    print("   The first run ever also compiles the kernels.", flush=True)
    a, b = Path("inputs/A.h5"), Path("inputs/B.h5")
    patience = {"coded": 0, "uncoded": PATIENCE_SECONDS}
    table["inputs/, one node silent"] = [
        multiply(a, b, f"silent-{name}", [*options, "--straggle", "2:0"], patience=patience[name])
        for name, options in SCHEMES.items()
    ]

    print(f"\n2. Those are too small to time. Two {SIZE} × {SIZE} matrices, with one node at 1/10 speed.")
    a, b = FOLDER / "A.h5", FOLDER / "B.h5"
    for seed, path in enumerate((a, b)):
        hpcbpx("generate", path, "--shape", SIZE, SIZE, "--seed", seed, "--overwrite", shown=False)
    table[f"{SIZE}³, one node at 1/10"] = [
        multiply(a, b, f"slow-{name}", [*options, "--straggle", "2:0.1"]) for name, options in SCHEMES.items()
    ]
    table[f"{SIZE}³, no straggler"] = [
        multiply(a, b, f"even-{name}", options, shown=False) for name, options in SCHEMES.items()
    ]

    print()
    for label, (coded, uncoded) in table.items():
        print(f"{label:<28}{coded:<24}{uncoded}")
    print(
        "\nEvery result matches NumPy's. Times are of one run each, from first read to published result.\n"
        "These nodes share one machine, so the others gain the core that a straggler leaves idle;\n"
        "'make bench' holds each node to its own share.\n"
        f"To draw a run: {Path(sys.executable).with_name('hpcbpx')} report {FOLDER}/slow-coded.json"
    )


if __name__ == "__main__":
    main()
