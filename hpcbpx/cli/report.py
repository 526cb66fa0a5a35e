"""Draw the report of a run as a timeline, with a row for each node, to see which host held it up.

examples:
  hpcbpx multiply A.h5 B.h5 -o C.h5 --ranks 7 --ranks-per-node 1 --report run.json
  hpcbpx report run.json                  writes run.png
  hpcbpx report run.json -o run.svg
"""

import argparse
import logging
import os
import tempfile
import warnings
from pathlib import Path

from hpcbpx.cli.console import show
from hpcbpx.cli.files import output_name
from hpcbpx.errors import InputError
from hpcbpx.io.publish import check_writable, write_atomically
from hpcbpx.simulate.past_run import read_report

_SUFFIXES = (".png", ".svg", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("report", type=Path, metavar="REPORT", help="a file from 'hpcbpx multiply --report'")
    parser.add_argument(
        "-o",
        "--output",
        type=output_name,
        metavar="FILE",
        help="a .png, .svg or .pdf (default: REPORT's name, .png)",
    )


def run(args: argparse.Namespace) -> int:
    past = read_report(args.report)
    output = Path(args.output) if args.output else args.report.with_suffix(".png")
    if output.suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot tell the format of {output}; end its name with {', '.join(_SUFFIXES)}")
    if os.path.realpath(output) == os.path.realpath(args.report):
        raise InputError(f"the picture would replace the report {args.report}; name another with -o")
    check_writable(output)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it manages without a writable home
    from hpcbpx.simulate.timeline import draw_timeline

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draft = Path(folder, f"timeline{output.suffix.lower()}")
        draw_timeline(past, draft)
        write_atomically(output, draft.read_bytes())
    show(f"wrote {output}")
    return 0
