"""Checks of the file names on a command line, as argparse types."""

import argparse
import os
from pathlib import Path

from hpcbpx.sizes import format_size

LARGEST_REPORT = 256 << 20
"""A report is read whole. That of a million ranks has about 20 MiB."""


def output_name(text: str) -> str:
    """Refuse "-", by which other programs mean standard output. Takes FILE or FILE:DATASET."""
    if text.partition(":")[0] == "-":
        raise argparse.ArgumentTypeError(
            "'-' does not mean standard output here; name a file, or for --report, /dev/stdout"
        )
    return text


def report_to_read(text: str) -> Path:
    if os.path.isfile(text) and os.path.getsize(text) > LARGEST_REPORT:
        raise argparse.ArgumentTypeError(
            f"{text} is over the limit of {format_size(LARGEST_REPORT)}, so it is not a report; "
            "give a file that 'hpcbpx multiply --report' wrote"
        )
    return Path(text)
