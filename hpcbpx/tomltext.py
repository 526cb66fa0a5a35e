"""TOML as editors save it."""

import json
import re
import tomllib
from collections.abc import Callable
from typing import Any

from hpcbpx.errors import InputError


def parse_toml(content: bytes, parse_float: Callable[[str], Any] = float) -> dict[str, Any]:
    # JSON's detector tells UTF-8, -16 and -32 apart, with or without a byte-order mark.
    text = content.decode(json.detect_encoding(content), errors="replace")
    text = re.sub(r"\r+\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ")
    try:
        table = tomllib.loads(text, parse_float=parse_float)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None
    # A legacy code page does no harm in a comment.
    for key, value in table.items():
        if "\N{REPLACEMENT CHARACTER}" in repr(value):
            raise InputError(f"{key} holds text that is not UTF-8; save the file as UTF-8")
    return table
