import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from hpcbpx import InputError, RunError
from hpcbpx.io.publish import check_writable, write_atomically
from tests.io.results import contents, open_result, run_python


def test_a_file_is_replaced_through_its_link_with_its_mode(tmp_path):
    file, link = tmp_path / "run.json", tmp_path / "link"
    link.symlink_to(file.name)
    write_atomically(link, b"old")
    file.chmod(0o604)
    check_writable(link)
    with file.open("rb") as reader:
        write_atomically(link, b"new")
        assert reader.read() == b"old"
    assert contents(tmp_path) == {"run.json": b"new", "link": b"new"}
    assert link.is_symlink()
    assert stat.S_IMODE(file.stat().st_mode) == 0o604


def test_a_failed_write_leaves_the_old_content(tmp_path):
    (tmp_path / "run.json").write_bytes(b"old")
    script = """
        import pathlib, resource, sys
        from hpcbpx.io.publish import RunError, write_atomically
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
        try:
            write_atomically(pathlib.Path(sys.argv[1]), bytes(1000))
        except RunError as error:
            print(error)
    """
    assert "File too large" in run_python(script, tmp_path / "run.json")
    assert contents(tmp_path) == {"run.json": b"old"}


@pytest.mark.parametrize("check", [check_writable, open_result])
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("missing/x", "there is no directory"),
        ("file/x", "there is no directory"),
        (".", "is a directory"),
        ("file", "read-only"),
        ("loop", "symbolic links"),
        ("x" * 300, "too long"),
    ],
)
def test_bad_paths_are_refused(tmp_path, check, name, message):
    (tmp_path / "file").touch(0o444)
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(InputError, match=message):
        check(tmp_path / name)


def test_an_unwritable_directory_is_refused(tmp_path):
    tmp_path.chmod(0o555)
    script = """
        import pathlib, sys
        from hpcbpx.io.publish import InputError, check_writable
        try:
            check_writable(pathlib.Path(sys.argv[1]))
        except InputError as error:
            print(error)
    """
    # Without this capability root obeys modes like anyone else.
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    assert "is not writable" in run_python(script, tmp_path / "x", prefix=prefix)


def test_standard_output_keeps_its_order_when_it_is_a_file(tmp_path):
    script = (
        "from hpcbpx.io.publish import *; path = Path('/dev/stdout'); check_writable(path);"
        "print('before'); write_atomically(path, b'report '); print('after')"
    )
    with (tmp_path / "log").open("wb") as log:
        subprocess.run([sys.executable, "-c", script], stdout=log, check=True, timeout=60)
    assert contents(tmp_path) == {"log": b"before\nreport after\n"}


def test_an_open_descriptor_is_written_to(tmp_path):
    with (tmp_path / "log").open("w+b") as log:
        write_atomically(Path(f"/dev/fd/{log.fileno()}"), b"report")
        assert log.read() == b"report"


def test_a_pipe_stays_a_pipe_and_never_hangs(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    check_writable(pipe)
    with pytest.raises(InputError, match="not a regular file"):
        open_result(pipe)
    with pytest.raises(RunError, match="reads this pipe"):
        write_atomically(pipe, b"report")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, b"report")
        assert reader.read() == b"report"
    assert pipe.is_fifo()
