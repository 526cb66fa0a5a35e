"""Byte counts as people write them."""

import re
from decimal import Decimal
from typing import NamedTuple

from hpcbpx.errors import InputError

_PREFIXES = "KMGTP"


class Limit(NamedTuple):
    """The bytes that a limit on memory leaves free, and its name for messages. `min` finds the tightest."""

    room: int
    name: str = ""

    def share(self, fraction: float) -> "Limit":
        return Limit(max(int(self.room * fraction), 0), self.name)


UNLIMITED = Limit(1 << 62)


def parse_size(text: str) -> int:
    """Return the bytes in a size such as ``512M`` or ``1.5GiB``. Units are binary."""
    match = re.fullmatch(rf"(\d+\.?\d*|\.\d+)\s*(?:([{_PREFIXES}])I?)?B?", text.strip().upper())
    if not match:
        raise InputError(f"{text!r} is not a size; write it like 512M or 4G")
    power = _PREFIXES.index(match[2]) + 1 if match[2] else 0
    return int(Decimal(match[1]) * 1024**power)


def format_size(size: float) -> str:
    power = 0
    while size >= 1024 and power < len(_PREFIXES):
        size /= 1024
        power += 1
    return f"{size:.1f} {_PREFIXES[power - 1]}iB" if power else f"{size:.0f} B"
