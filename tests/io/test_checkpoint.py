import os
import shutil
import signal
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest

from hpcbpx import InputError
from hpcbpx.io.draft import Draft
from hpcbpx.matrix import Unfinished
from tests.io.results import JOB, MATRIX, contents, fill, interrupt, load, open_result, run_python, store

VERSION_1 = Path(__file__).parent / "version1"
LAST = (slice(2, 4), slice(3, 6))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "C.h5"


def hidden(path, role):
    return path.with_name(f".{path.name}.hpcbpx-{role}")


def flip_first(file, pattern):
    data = file.read_bytes()
    assert pattern in data
    file.write_bytes(data.replace(pattern, bytes(byte ^ 1 for byte in pattern), 1))


@pytest.mark.parametrize(("after", "options"), [(0, {}), (2, {"resumable": False})])
def test_nothing_is_left_without_a_recorded_round(path, after, options):
    interrupt(path, after, **options)
    assert not contents(path.parent)


def test_resuming_keeps_the_old_tiles_and_writes_only_the_rest(path):
    interrupt(path, after=3)
    assert not any(h5py.is_hdf5(file) or not file.name.startswith(".") for file in path.parent.iterdir())
    assert store(path, tile=(1, 1), resume=True) == 1
    np.testing.assert_array_equal(load(path), MATRIX)
    assert list(contents(path.parent)) == ["C.h5"]


def test_resuming_nothing_starts_afresh(path):
    with open_result(path, resume=True) as result:
        assert (result.resumed, result.finished, result.restore()) == (False, False, None)


def test_without_resume_the_checkpoint_is_discarded(path):
    interrupt(path)
    assert store(path, -MATRIX) == 4
    np.testing.assert_array_equal(load(path), -MATRIX)


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_finished_job_is_recognised(path, overwrite):
    store(path)
    before = contents(path.parent)
    with open_result(path, resume=True, overwrite=overwrite) as result:
        assert result.finished
        result.publish({"new": 1})
    assert contents(path.parent) == before


@pytest.mark.parametrize("change", [{"job": JOB | {"B": "other"}}, {"values": MATRIX.T}, {"resume": False}])
def test_another_job_is_not_taken_for_finished(path, change):
    store(path)
    with pytest.raises(InputError, match="--overwrite"):
        open_result(path, **{"resume": True} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"job": JOB | {"B": "other"}}, r"B differs .*'second input' then, 'other' now"),
        ({"job": JOB | {"--modulus": "7"}}, "--modulus differs"),
        ({"job": {"B": JOB["B"]}}, "A differs"),
        ({"dataset": "/D"}, "dataset differs"),
        ({"values": MATRIX.T}, "shape differs"),
        ({"values": MATRIX.astype("i8")}, "dtype differs"),
        ({"dataset": "/old", "resume": False}, "already holds"),
    ],
)
def test_a_refused_checkpoint_is_kept(path, change, message):
    store(path, dataset="/old")
    interrupt(path)
    before = contents(path.parent)
    with pytest.raises(InputError, match=message):
        open_result(path, **{"resume": True} | change)
    assert contents(path.parent) == before


def test_a_target_that_changed_since_is_refused(path):
    interrupt(path)
    with h5py.File(path, "w") as file:
        file["theirs"] = 1
    with pytest.raises(InputError, match="changed since the checkpoint"):
        open_result(path, resume=True)


def test_a_checkpoint_of_a_later_format_is_refused_and_kept(path):
    header = b'{"version": 3}'
    hidden(path, "journal").write_bytes(b"\n%08x %s" % (zlib.crc32(header), header))
    with pytest.raises(InputError, match="format 3"):
        open_result(path, resume=True)
    assert hidden(path, "journal").exists()


@pytest.mark.parametrize(
    ("damage", "redone"),
    [
        (lambda path: flip_first(hidden(path, "partial"), MATRIX[1, 4].tobytes()), 2),
        (lambda path: os.truncate(hidden(path, "partial"), 0), 4),
        (lambda path: hidden(path, "partial").unlink(), 4),
        (lambda path: flip_first(hidden(path, "journal"), b"done"), 2),
        (lambda path: flip_first(hidden(path, "journal"), b"shape"), 4),
        (lambda path: os.truncate(hidden(path, "journal"), hidden(path, "journal").stat().st_size - 5), 2),
    ],
)
def test_what_did_not_reach_the_disk_is_computed_again(path, damage, redone):
    interrupt(path, after=3)
    damage(path)
    with open_result(path, resume=True) as result:
        assert fill(result) == redone
    assert store(path, resume=True) == 0
    np.testing.assert_array_equal(load(path), MATRIX)


def test_the_latest_intact_sum_is_restored_until_its_tile_is_done(path):
    def restored():
        with open_result(path, resume=True) as result:
            return result.restore()

    with open_result(path) as result:
        result.begin((2, 3))
        for depth in (10, 20, 30):
            result.save(Unfinished(*LAST, depth, np.asfortranarray(MATRIX[LAST] * depth * 1j)))
    latest = restored()
    assert (latest.rows, latest.columns, latest.depth) == (*LAST, 30)
    np.testing.assert_array_equal(latest.values, MATRIX[LAST] * 30j, strict=True)
    os.truncate(hidden(path, "sum0"), 20)
    np.testing.assert_array_equal(restored().values, MATRIX[LAST] * 20j)
    interrupt(path, after=4, resume=True)
    assert restored() is None


def test_a_signal_while_hdf5_is_at_work_arrives_as_itself(path, monkeypatch):
    pending, write = [signal.SIGUSR1], Draft.write

    def interrupted_write(draft, buffer):
        if pending:
            os.kill(os.getpid(), pending.pop())
        return write(draft, buffer)

    handler = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with open_result(path) as result:
        fill(result)
        monkeypatch.setattr(Draft, "write", interrupted_write)
        with pytest.raises(KeyboardInterrupt):
            result.publish({})
    signal.signal(signal.SIGUSR1, handler)
    assert store(path, resume=True) == 0


def test_sigkill_before_or_inside_any_change_to_the_disk(tmp_path):
    """A child is killed at its first change to the disk, the next at its second, until one finishes."""
    script = """
        import os, shutil, signal, sys
        from hpcbpx.io import lease
        from hpcbpx.matrix import Unfinished
        from tests.io.results import *

        lease.EXPIRY_SECONDS = 0  # A kill may leave a lease that does not name its owner yet.

        def job(path, resume):
            with open_result(path, overwrite=True, resume=resume) as result:
                saved = result.restore()
                for box in tiles(MATRIX.shape, result.begin((4, 3))):
                    if not has(result, *box):
                        mine = saved and (saved.rows, saved.columns) == box
                        done, total = (saved.depth, saved.values) if mine else (0, 0)
                        for depth in range(done + 1, 5):
                            total = total + MATRIX[box] / 4
                            if depth < 4:
                                result.save(Unfinished(*box, depth, total))
                        result.write(*box, total)
                result.publish({"resumed": "yes" * 2000 * resume})
                return result.resumed

        def die_at(countdown):
            def guard(name, call):
                def guarded(*arguments, **options):
                    nonlocal countdown
                    countdown -= 1
                    if countdown < 0:
                        if name == "pwrite":
                            call(arguments[0], arguments[1][: len(arguments[1]) // 2], arguments[2])
                        os.kill(os.getpid(), signal.SIGKILL)
                    return call(*arguments, **options)
                return guarded
            for name in ("open", "pwrite", "copy_file_range", "ftruncate", "fsync", "replace", "unlink"):
                if hasattr(os, name):
                    setattr(os, name, guard(name, getattr(os, name)))

        os.fsync = lambda descriptor: None  # A kill loses nothing that was written.
        root, resumed = Path(sys.argv[1]), 0
        store(root / "old.h5", MATRIX + 1, "/other", job={})
        store(root / "old.h5", -MATRIX, job={})
        for moment in itertools.count():
            path = root / str(moment) / "C.h5"
            path.parent.mkdir()
            shutil.copy(root / "old.h5", path)
            if not (child := os.fork()):
                die_at(moment)
                job(path, False)
                os._exit(0)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            if not status:
                break
            assert status == -signal.SIGKILL
            assert path.read_bytes() == (root / "old.h5").read_bytes() or (load(path) == MATRIX).all()
            twin = shutil.copytree(path.parent, root / f"{moment} afresh") / "C.h5"
            for target, resume in ((path, True), (twin, False)):
                resumed += job(target, resume)
                assert (load(target) == MATRIX).all() and (load(target, "/other") == MATRIX + 1).all()
                assert os.listdir(target.parent) == ["C.h5"]
        print(moment, resumed)
    """
    moments, resumed = map(int, run_python(script, tmp_path).split())
    assert moments > resumed > 25


def test_a_checkpoint_of_version_1_still_resumes(path):
    for role in ("journal", "partial", "sum0"):
        shutil.copyfile(VERSION_1 / role, hidden(path, role))
    with open_result(path, resume=True) as result:
        saved = result.restore()
        assert (saved.rows, saved.columns, saved.depth) == (*LAST, 7)
        np.testing.assert_array_equal(saved.values, MATRIX[LAST] / 2)
        assert fill(result, tile=(1, 1)) == 1
        result.publish({})
    np.testing.assert_array_equal(load(path), MATRIX)


def test_a_result_of_version_1_is_still_recognised(path):
    shutil.copyfile(VERSION_1 / "result.h5", path)
    with open_result(path, resume=True) as result:
        assert result.finished
    np.testing.assert_array_equal(load(path), MATRIX)


def test_a_tile_that_was_written_in_steps_is_resumed_and_a_begun_one_is_not(tmp_path):
    path, every = tmp_path / "C.h5", slice(0, 6)
    with open_result(path) as result:
        result.begin((2, 6))
        for _ in range(2):
            result.write_ahead(slice(0, 2), every, MATRIX[:1])
        result.write(slice(0, 2), every, MATRIX[:2])
        result.write_ahead(slice(2, 4), every, -MATRIX[2:3])
    assert store(path, resume=True) == 1
    assert (load(path) == MATRIX).all()
