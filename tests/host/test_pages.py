"""Faulting pages in allocates them, and changes nothing around them."""

import mmap
import os
from pathlib import Path

import numpy as np
import psutil
import pytest

from hpcbpx.host import pages
from hpcbpx.host.scratch import private_memory

pytestmark = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="needs Linux")
MIB = 1 << 20


@pytest.mark.parametrize("huge", [True, False], ids=["as the kernel allows", "small pages"])
@pytest.mark.parametrize("skipped", [64, 2 * MIB, 3 * MIB + 8])
def test_shared_pages_are_allocated_in_place(skipped, huge, monkeypatch, tmp_path):
    if not huge:
        monkeypatch.setattr(pages, "HUGE_PAGE_SETTINGS", tmp_path)
    with os.fdopen(os.memfd_create("window-under-test"), "r+b") as file:
        file.truncate(40 * MIB)
        window = np.frombuffer(mmap.mmap(file.fileno(), 39 * MIB, offset=mmap.PAGESIZE), np.uint8)
        before, fresh, after = np.split(window, [skipped, skipped + 30 * MIB])
        before[-64:] = after[:64] = 7
        pages.fault_in(fresh.view(np.float64).reshape(30, -1), threads=2)
        assert os.fstat(file.fileno()).st_blocks * 512 >= 26 * MIB
        assert (before[-64:] == 7).all()
        assert (after[:64] == 7).all()
        assert Path("/proc/self/maps").read_text().count("window-under-test") == 1
        fresh[:] = 9
        assert os.pread(file.fileno(), 2, mmap.PAGESIZE + skipped - 1) == b"\x07\x09"


@pytest.mark.skipif(tuple(map(int, os.uname().release.split(".")[:2])) < (5, 14), reason="an old kernel")
def test_populating_gets_the_pages_and_keeps_what_others_wrote():
    memory = private_memory(64 << 20)
    memory[12345] = 7
    before = psutil.Process().memory_info().rss
    pages.populate(memory[100:])
    assert psutil.Process().memory_info().rss - before > 50 << 20
    assert (memory[12345], memory.sum()) == (7, 7)
