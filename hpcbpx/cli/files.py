"""Checks of the file names on a command line, as argparse types."""

import argparse


def output_name(text: str) -> str:
    """Refuse "-", by which other programs mean standard output. Takes FILE or FILE:DATASET."""
    if text.partition(":")[0] == "-":
        raise argparse.ArgumentTypeError(
            "'-' does not mean standard output here; name a file, or for --report, /dev/stdout"
        )
    return text
