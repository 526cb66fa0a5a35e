"""Results that several writers share."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcbpx import RunError
from hpcbpx.io import result as result_module
from hpcbpx.io.chunks import grain_for
from hpcbpx.io.sight import Sighting
from hpcbpx.plan.tiling import Symmetry, Tile, remaining
from tests.io.results import ROOT, contents, fill, load, open_result, store, tiles

VERSION_2 = Path(__file__).parent / "version2"
VALUES = np.random.default_rng(0).random((64, 48))
TILES = tiles(VALUES.shape, (32, 32))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "C.h5"


def write_missing(result, values, grains=(2, 2), limit=None):
    """Write what is missing as other hosts would, last tile first. Returns the number of entries."""
    cut = tiles(values.shape, np.multiply(result.grain, grains))
    parts = [part for box in cut for part in remaining(Tile(*box), result.done)][:limit]
    places = [pickle.loads(pickle.dumps(result.place(part.rows, part.columns, False))) for part in parts]
    for part, place in reversed(list(zip(parts, places, strict=True))):
        assert result.accept(place.write(values[part.rows, part.columns]))
    return sum(values[part.rows, part.columns].size for part in parts)


def share(path, values=VALUES, dataset="/C", **options):
    with open_result(path, values, dataset, **options) as result:
        assert result.share() == ""
        entries = write_missing(result, values, (8, 8))
        result.publish({})
    return entries


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    shape=st.tuples(st.integers(1, 90), st.integers(1, 90)),
    dtype=st.sampled_from(["f4", "f8", "c16", "i8", "u1"]),
    runs=st.lists(st.tuples(st.booleans(), st.integers(1, 3), st.integers(1, 3)), min_size=1, max_size=4),
)
def test_runs_with_and_without_other_writers_resume_each_other(tmp_path_factory, shape, dtype, runs):
    path = tmp_path_factory.mktemp("result") / "C.h5"
    values = np.random.default_rng(0).uniform(1, 99, shape).astype(dtype)
    for index, (shared, down, across) in enumerate(runs, 1):
        limit = 2 if index < len(runs) else None
        with open_result(path, values, resume=True) as result:
            if shared:
                assert result.share() == ""
                write_missing(result, values, (down, across), limit)
            else:
                fill(result, values, (13 * down, 11 * across), limit)
            if not limit:
                result.publish({})
    np.testing.assert_array_equal(load(path), values, strict=True)
    assert os.listdir(path.parent) == ["C.h5"]


def test_sharing_keeps_the_whole_chunks_of_a_contiguous_checkpoint(path):
    with open_result(path, VALUES) as result:
        fill(result, VALUES, (20, 24), limit=4)
    assert grain_for(VALUES.shape) == (16, 16)
    assert share(path, resume=True) == 32 * 48
    np.testing.assert_array_equal(load(path), VALUES)


@pytest.mark.parametrize("counts", [(1, 1), (8, 8), (5, 13), (64, 64), (65, 67)])
def test_hdf5_reads_and_edits_an_index_of_any_height(path, monkeypatch, counts):
    monkeypatch.setattr(result_module, "grain_for", lambda shape: (2, 3))
    values = np.random.default_rng(0).random((2 * counts[0], 3 * counts[1]))
    share(path, values)
    np.testing.assert_array_equal(load(path), values)
    if shutil.which("h5repack"):
        subprocess.run(["h5repack", "-l", "CONTI", path, path.with_name("D.h5")], check=True, timeout=60)
        np.testing.assert_array_equal(load(path.with_name("D.h5")), values)
    with h5py.File(path, "r+") as file:
        assert (list(file), file["C"].attrs["format_version"]) == (["C"], 2)
        file["C"].resize((1, 2))
        file["C"].resize(values.shape)
        file["more"] = values
        file["C"][...] = -values
    np.testing.assert_array_equal(load(path), -load(path, "more"))


@pytest.mark.parametrize(
    ("options", "possible"),
    [
        ({}, True),
        ({"track_order": True}, True),
        ({"libver": "v108"}, True),
        ({"libver": "latest"}, None),  # It depends on the release of HDF5.
        ({"userblock_size": 512}, False),
        ({"fs_strategy": "page"}, False),
        ({"fs_strategy": "fsm", "fs_persist": True}, False),
    ],
    ids=str,
)
def test_all_else_in_a_file_survives_or_sharing_is_declined(path, options, possible):
    expected = {"other": np.arange(3000.0)}
    with h5py.File(path, "w", **options) as file:
        file.create_dataset("C", data=np.ones((90, 90)), chunks=(9, 9))
        file["twin"], expected["twin"] = file["C"], np.ones((90, 90))
        file.create_dataset("other", data=expected["other"], compression="gzip")
    for name, side, shared in [("C", 40, True), ("a/b/D", 30, True), ("C", 99, True), ("C", 50, False)]:
        expected[name] = values = np.random.default_rng(side).random((side, side))
        with open_result(path, values, name, overwrite=True) as result:
            if shared:
                reason = result.share()
                assert possible in (None, not reason)
            fill(result, values, (32, 32))
            result.publish({"long": "x" * 99 * side})
        with h5py.File(path, "r+") as file:
            for other, values in expected.items():
                np.testing.assert_array_equal(file[other], values)


def test_replacing_the_only_dataset_does_not_grow_the_file(path):
    values = np.ones((512, 512))
    for _ in range(3):
        share(path, values, "/a/C", overwrite=True)
        assert path.stat().st_size < 1.1 * values.nbytes
    store(path, values, "/a/C", values.shape, overwrite=True)
    assert path.stat().st_size < 1.1 * values.nbytes


def test_places_share_no_block_of_the_file_system(path):
    values = np.ones((50, 50), "f4")
    with open_result(path, values) as result:
        result.share()
        block = result.witness.staging.stat().st_blksize
        places = [result.place(*box, True) for box in tiles(values.shape, result.grain) * 2]
    used = [result.witness.position // block]
    for place in places:
        size = 2 * 13 * 13 * values.itemsize
        used += range(place.offset // block, (place.offset + size - 1) // block + 1)
    assert len(set(used)) == len(used) > len(places)


def test_the_first_receipt_wins_with_its_mirror_image_and_the_other_place_is_reused(path):
    values = VALUES[:32, :32] + VALUES[:32, :32].T
    top, bottom = slice(0, 16), slice(16, 32)
    with open_result(path, values) as result:
        result.share()
        slow, quick = (result.place(top, bottom, True) for _ in range(2))
        assert result.accept(quick.write(values[top, bottom], values[bottom, top]))
        late = slow.write(-values[top, bottom], -values[bottom, top])
        assert not result.accept(late)
        result.release(quick)  # An accepted place is never given away.
        again = result.place(top, top, False)
        assert (again.offset, result.accept(late)) == (slow.offset, False)
        result.accept(again.write(values[top, top]))
        write_missing(result, values)
        result.publish({})
    np.testing.assert_array_equal(load(path), values)


def test_a_damaged_place_is_computed_again(path):
    with open_result(path, VALUES) as result:
        result.share()
        write_missing(result, VALUES, (1, 1))
        staging = result.witness.staging
    staging.write_bytes(staging.read_bytes().replace(VALUES[20, 20].tobytes(), bytes(8)))
    assert share(path, resume=True) == 16 * 16
    np.testing.assert_array_equal(load(path), VALUES)


def test_places_alone_leave_no_checkpoint(path):
    with open_result(path, VALUES) as result:
        result.share()
        place = result.place(*TILES[0], False)
    assert not contents(path.parent)
    with open_result(path, VALUES) as result:
        result.share()
        assert (result.witness.differs(), "is not in" in place.witness.differs()) == ("", True)
        with pytest.raises(RunError, match="working file is not in"):
            place.write(VALUES[TILES[0]])


WRITER = """
import os, pickle, signal, sys
import numpy as np
from hpcbpx import RunError
from hpcbpx.io import chunks

chunks.SLAB_BYTES = 1
place, countdown = pickle.load(sys.stdin.buffer)
pwrite, thawed = os.pwrite, 0

def freezing_pwrite(*arguments):
    global countdown, thawed
    countdown -= 1
    if countdown == -1:
        os.kill(os.getpid(), signal.SIGSTOP)
    thawed += countdown < 0
    return pwrite(*arguments)

os.pwrite = freezing_pwrite
try:
    place.write(np.full((32, 32), np.nan))
except RunError:
    pass
print(thawed)
"""


@pytest.fixture
def frozen_writer():
    """Starts a process that writes NaN to a place, and is stopped between its last check and a write."""
    processes = []

    def start(place, writes_before):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        processes.append(process := subprocess.Popen([sys.executable, "-c", WRITER], cwd=ROOT, **pipes))
        with process.stdin:
            pickle.dump((place, writes_before), process.stdin)
        assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])

        def thaw():
            process.send_signal(signal.SIGCONT)
            process.wait(60)
            return int(process.stdout.read())

        return thaw

    yield start
    for process in processes:
        with process:
            process.kill()


def test_writers_that_thaw_before_or_after_publishing_change_nothing(path, frozen_writer):
    store(path, dataset="/old")
    with open_result(path, VALUES) as result:
        result.share()
        early = frozen_writer(result.place(*TILES[0], False), 1)
        write_missing(result, VALUES)
        # These two lie behind every accepted tile, where HDF5 would put whatever is added next.
        late, latest = (frozen_writer(result.place(*TILES[2], False), before) for before in (0, 3))
        assert early() == 3
        result.publish({})
    assert late() == 1
    np.testing.assert_array_equal(load(path), VALUES)
    with h5py.File(path, "r+") as file:
        del file["C"]
        for name in "CDE":
            file[name] = -VALUES
    assert latest() == 1
    assert all((load(path, name) == -VALUES).all() for name in "CDE")
    assert load(path, "/old").sum() == 300


def test_a_writer_of_an_earlier_run_cannot_change_the_resumed_result(path, frozen_writer):
    with open_result(path, VALUES) as result:
        result.share()
        write_missing(result, VALUES, limit=1)
        thaw = frozen_writer(result.place(*TILES[2], False), 0)
    with open_result(path, VALUES, resume=True) as result:
        assert fill(result, VALUES, (32, 32)) == 3
        assert thaw() == 4
        result.publish({})
    np.testing.assert_array_equal(load(path), VALUES)


def test_a_checkpoint_and_a_result_of_version_2_still_open(path):
    values = np.arange(32 * 32, dtype="i2").reshape(32, 32)
    for role in ("journal", "partial"):
        shutil.copyfile(VERSION_2 / role, path.with_name(f".C.h5.hpcbpx-{role}"))
    assert share(path, values, resume=True) == 2 * 16 * 16
    np.testing.assert_array_equal(load(path), values)
    shutil.copyfile(VERSION_2 / "result.h5", path)
    with open_result(path, values, resume=True) as result:
        assert result.finished
    np.testing.assert_array_equal(load(path), values)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    edges=st.lists(st.tuples(*[st.integers(0, 12)] * 4), max_size=8),
    symmetry=st.sampled_from([Symmetry.NONE, Symmetry.SYMMETRIC]),
    columns=st.sampled_from([slice(1, 7), slice(7, 11)]),
)
def test_what_remains_of_a_tile_is_exactly_what_is_not_stored(edges, symmetry, columns):
    done = [(*sorted(box[:2]), *sorted(box[2:])) for box in edges]
    stored, wanted, found = np.zeros((3, 12, 12), int)
    for top, bottom, left, right in done:
        stored[top:bottom, left:right] = 1
    tile = Tile(slice(1, 7), columns, symmetry)
    for counts, parts in ((wanted, [tile]), (found, remaining(tile, done))):
        for part in parts:
            counts[part.rows, part.columns] += 1
            counts[part.columns, part.rows] += part.mirrored
    complete = stored if symmetry is Symmetry.NONE else stored & stored.T
    np.testing.assert_array_equal(found, wanted * (1 - complete))


def test_a_file_of_the_same_name_size_and_time_is_told_apart(tmp_path):
    file, other = tmp_path / "A.npy", tmp_path / "other"
    file.write_bytes(b"a" * 9000)
    sighting = pickle.loads(pickle.dumps(Sighting.of([file, tmp_path / "A.npy"])))
    assert sighting.differs() == ""
    other.write_bytes(b"b" * 9000)
    shutil.copystat(file, other)
    other.replace(file)
    assert sighting.differs() == f"{file} is another file there"
    file.unlink()
    assert "No such file" in sighting.differs()
