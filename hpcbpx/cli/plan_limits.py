"""The largest requests that `hpcbpx plan` takes. Beyond them it would run for hours, or out of memory."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

from hpcbpx.errors import InputError
from hpcbpx.options import Options
from hpcbpx.simulate.case import Case
from hpcbpx.simulate.division import groups_of, setting_of
from hpcbpx.sizes import format_size

MOST_NODES = 16_384
MOST_RANKS_PER_NODE = 1024
MOST_DAYS = 1000
_MOST_RANKS = 128 * MOST_NODES
_MOST_NODE_DAYS = 1_000_000
_LARGEST_TILE = 16 << 40  # Every answer of the first round is played, and an answer has a bounded size.
# Every node that a code spans is played, at a cost that grows with the square of their number.
_WIDEST_CODE = 64
_WIDEST_CODE_UNASKED = 32
_MOST_NODES_IN_FULL = 4096
_MOST_RANK_ROUNDS_IN_FULL = 100_000


def check_cluster(node_sizes: Sequence[int]) -> None:
    _check("nodes", len(node_sizes), MOST_NODES, "plan a part of the cluster")
    _check("ranks", sum(node_sizes), _MOST_RANKS, "give fewer ranks to a node, and raise --gflops to match")


def check_days(days: int, nodes: int) -> None:
    _check("nodes × days", nodes * days, _MOST_NODE_DAYS, "lower --days")


def check_request(case: Case, options: Options, full: bool) -> None:
    """Raise InputError if the scheme of `options` is too large to play, or cannot run on these nodes."""
    nodes, groups = len(case.node_sizes), groups_of(case, options)
    if full:
        _check("nodes with --full", nodes, _MOST_NODES_IN_FULL, "leave out --full")
    elif options.scheme == "array" and options.code is None:
        _check_width(nodes // groups)  # It spans them all, and takes seconds even to build.
    setting = setting_of(case, options)
    if setting.scheme.code and not full:
        _check_width(setting.scheme.code.n)

    tile_bytes = rounds = 0
    with contextlib.suppress(InputError):  # Another scheme may fit the memory.
        tile, rounds = setting.tiling().step, setting.tiling().rounds
        tile_bytes = tile.rows * tile.columns * case.arithmetic.result_type.itemsize
    if tile_bytes > _LARGEST_TILE:
        raise InputError(
            f"a round would yield {format_size(tile_bytes)} of C, over plan's limit of "
            f"{format_size(_LARGEST_TILE)}; lower --memory"
        )
    if full:
        work = sum(case.node_sizes) * max(rounds // groups, 1)
        _check("ranks × rounds with --full", work, _MOST_RANK_ROUNDS_IN_FULL, "leave out --full")


def left_out(case: Case, options: Options, full: bool) -> dict[str, str]:
    """Return the schemes that a comparison of all schemes skips, with the reasons."""
    nodes = len(case.node_sizes) // groups_of(case, replace(options, scheme="array"))
    if full or options.code or nodes <= _WIDEST_CODE_UNASKED:
        return {}
    return {"array": f"it is compared on up to {_WIDEST_CODE_UNASKED} nodes; ask for it with --scheme array"}


def _check_width(nodes: int) -> None:
    _check("nodes in one code", nodes, _WIDEST_CODE, "add --full and wait, or choose a shorter code")


def _check(what: str, amount: int, most: int, remedy: str) -> None:
    if amount > most:
        raise InputError(f"{amount:,} {what} are over plan's limit of {most:,}; {remedy}")
