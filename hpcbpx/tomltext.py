"""TOML as editors save it."""

import json
import re
import tomllib
from collections.abc import Callable
from typing import Any

from hpcbpx.errors import InputError

# Byte-order marks that joining files leaves within the text, and the character with which DOS ends a file.
_STRAY = str.maketrans({"\N{NO-BREAK SPACE}": " ", "\ufeff": None, "\x1a": None})
_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')
_STRING_OR_BOOLEAN = re.compile(r""""(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*|\b(true|false)\b""", re.IGNORECASE)


def parse_toml(content: bytes, parse_float: Callable[[str], Any] = float) -> dict[str, Any]:
    """Parse a file in any Unicode encoding and with any line ends. All keys come back in lower case."""
    # JSON's detector tells UTF-8, -16 and -32 apart, with or without a byte-order mark.
    text = content.decode(json.detect_encoding(content), errors="replace")
    text = re.sub(r"\r+\n?", "\n", text).translate(_STRAY)
    try:
        try:
            table = tomllib.loads(text, parse_float=parse_float)
        except tomllib.TOMLDecodeError:
            table = tomllib.loads(_respelt(text), parse_float=parse_float)
        table = _with_lower_case_keys(table)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None
    # A legacy code page does no harm in a comment.
    for key, value in table.items():
        if "\N{REPLACEMENT CHARACTER}" in repr(value):
            raise InputError(f"{key} holds text that is not UTF-8; save the file as UTF-8")
    return table


def _respelt(text: str) -> str:
    """Undo a word processor's curly quotes, and write True and FALSE as TOML wants them."""
    straight = text.translate(_STRAIGHT_QUOTES)
    return _STRING_OR_BOOLEAN.sub(lambda match: match[0].lower() if match[1] else match[0], straight)


def _with_lower_case_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_lower_case_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    table = {}
    for key, item in value.items():
        if key.lower() in table:
            raise ValueError(f"the key {key.lower()} is given twice, in different letter case")
        table[key.lower()] = _with_lower_case_keys(item)
    return table
