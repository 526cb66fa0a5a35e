"""Recognise a file by its content."""

from pathlib import Path

from hpcbpx.io.source import Container


def open_container(path: Path) -> Container:
    from hpcbpx.io.hdf5_file import Hdf5File

    return Hdf5File(path)
