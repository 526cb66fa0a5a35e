"""What a run of the command left behind."""

import json
from pathlib import Path

import h5py


def dataset(path="C.h5", name="C"):
    with h5py.File(path) as file:
        return file[name][()]


def report(path="run.json"):
    return json.loads(Path(path).read_text())


def files():
    """The content of the current directory, hidden files included."""
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def assert_failed(done, status, *phrases):
    said = done.stdout + done.stderr
    assert done.returncode == status, said
    assert "Traceback" not in said
    assert not done.stdout.strip()
    # Open MPI adds a notice of its own about any status but 0.
    messages = [line for line in done.stderr.splitlines() if line.startswith("hpcbpx:")]
    assert len(messages) == 1, said
    (message,) = messages
    assert message.startswith("hpcbpx: error: ")
    for phrase in phrases:
        assert phrase in message


def assert_decoded(facts):
    assert facts["recovered_fraction"] > 0
    assert facts["reassigned_fraction"] == 0
