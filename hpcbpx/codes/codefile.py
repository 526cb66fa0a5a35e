"""A user's own code, as a TOML file. docs/codes.md describes the format."""

import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from hpcbpx.codes.checks import EFFORT, Losses, is_checkable, node_tolerance
from hpcbpx.codes.code import Code, Symbol
from hpcbpx.codes.peeling import members
from hpcbpx.errors import InputError
from hpcbpx.tomltext import parse_toml

VERSION = 1
_KEYS = ("version", "k", "b", "nodes", "tolerance")
_MAX_BYTES = 1 << 20
_PROOF_EFFORT = 5 * EFFORT


def format_symbol(symbol: Symbol) -> str:
    """The paper's notation, which counts blocks from 1."""
    return "+".join(f"v{block + 1}" for block in symbol)


def read_code(path: Path, tolerate: int | None = None) -> Code:
    """Read and validate a code. Its tolerance is what peeling proves, whatever the file says."""
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the code file {path}: {error.strerror}; check the path") from None
    try:
        return _load(path.stem, content, tolerate or 0)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@lru_cache(maxsize=8)
def _load(name: str, content: bytes, tolerate: int) -> Code:
    table = _parse_toml(content)
    if _integer(table, "version", 1) != VERSION:
        raise InputError(f"format version {table['version']} is newer than {VERSION}; upgrade hpcbpx")
    for key in table:
        if key not in _KEYS:
            raise InputError(f"unknown key {key!r}; the keys are {', '.join(_KEYS)}")
    k, b = _integer(table, "k", 1), _integer(table, "b", 1)
    claimed = _integer(table, "tolerance", 0) if "tolerance" in table else 0
    code = Code(name, k, b, _columns(table.get("nodes"), k * b), tolerance=0)
    _require_decodable(code)
    proven, at_most = node_tolerance(code, _PROOF_EFFORT)
    if claimed > at_most:
        raise InputError(
            f"tolerance = {claimed}, but peeling stalls after some losses of {at_most + 1} nodes; "
            "correct the symbols, or remove the line and run 'hpcbpx code' on the file"
        )
    wanted = max(claimed, tolerate)
    if proven < wanted <= at_most:
        raise InputError(
            f"there are too many ways to lose {wanted} of {code.n} nodes to check them all; "
            f"ask for a tolerance of at most {proven}, which is proven"
        )
    return replace(code, tolerance=proven)


def _parse_toml(content: bytes) -> dict[str, Any]:
    if len(content) > _MAX_BYTES:
        raise InputError("over 1 MiB is too large for a code file; check the path")
    try:
        return parse_toml(content)
    except InputError as error:
        raise InputError(f"{error}; see 'hpcbpx code --help' for the format") from None


def _integer(table: dict[str, Any], key: str, least: int) -> int:
    if key not in table:
        example = VERSION if key == "version" else 2
        raise InputError(f"{key} is missing; add a line like '{key} = {example}' at the top")
    value = table[key]
    if type(value) is not int or value < least:
        raise InputError(f"{key} must be a whole number of at least {least}, without quotes, not {value!r}")
    return value


def _columns(nodes: object, blocks: int) -> tuple[tuple[Symbol, ...], ...]:
    if not (isinstance(nodes, list) and nodes and all(isinstance(node, list) and node for node in nodes)):
        raise InputError('nodes must list the symbols of each node, like nodes = [["v1"], ["v1 + v2"]]')
    return tuple(
        tuple(_symbol(text, blocks, f"node {number}") for text in node)
        for number, node in enumerate(nodes, start=1)
    )


def _symbol(text: object, blocks: int, place: str) -> Symbol:
    terms = text.split("+") if isinstance(text, str) else [""]
    symbol: set[int] = set()
    for term in terms:
        match = re.fullmatch(r"[vV]_?(\d{1,18})", term.strip())
        if not match:
            raise InputError(f'{place}: {text!r} is not a sum of blocks; write it like "v1 + v4"')
        block = int(match[1]) - 1
        if not 0 <= block < blocks:
            raise InputError(f"{place}: there is no {match[0]}; with this k and b, use v1 to v{blocks}")
        if block in symbol:
            raise InputError(f"{place}: {text!r} has {match[0]} twice; a symbol sums each block at most once")
        symbol.add(block)
    return tuple(sorted(symbol))


def _require_decodable(code: Code) -> None:
    used = {block for column in code.columns for symbol in column for block in symbol}
    if len(used) < code.blocks:
        absent = next(block for block in range(code.blocks) if block not in used)
        raise InputError(f"no symbol holds v{absent + 1}; add it, or correct k and b")
    if not is_checkable(code):
        raise InputError(f"a code of {code.blocks:,} blocks is too large to check by peeling; lower b or k")
    if missing := Losses(code).missing(()):
        raise InputError(
            f"peeling never reaches v{next(members(missing)) + 1}, even with every node; "
            "add a symbol in which it is the only unknown block"
        )
