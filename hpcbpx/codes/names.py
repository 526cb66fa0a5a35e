"""The text of `--code`: NAME[:OPTION,...], such as ``chain:b=4`` or ``mojette:systematic,0/1,-1/2``."""

import re
from dataclasses import dataclass, field
from difflib import get_close_matches

from hpcbpx.codes.families import FAMILIES, FIXED
from hpcbpx.codes.mojette import Direction
from hpcbpx.errors import InputError

NAMES = ("array", "mojette", *FAMILIES, *FIXED)
_ALIASES = {"shortened-b-code": "b-code", "single-parity": "parity"}


@dataclass
class CodeName:
    """The parts of a `--code` text: the family, and the options after the colon."""

    family: str
    numbers: dict[str, int] = field(default_factory=dict)
    systematic: bool = False
    directions: list[Direction] = field(default_factory=list)


def _squeeze(text: str) -> str:
    return re.sub(r"[\s_-]", "", text.lower())


_SPELLINGS = {_squeeze(name): name for name in NAMES} | {_squeeze(a): name for a, name in _ALIASES.items()}


def parse_name(text: str) -> CodeName | None:
    """Return None if the text does not start with the name of a code."""
    head, _, options = text.partition(":")
    if _squeeze(head) not in _SPELLINGS:
        return None
    name = CodeName(_SPELLINGS[_squeeze(head)])
    mojette = name.family == "mojette"
    for option in filter(None, re.split("[,:]", "".join(options.lower().split()))):
        number = re.fullmatch(r"(b|k|qe)=(\d{1,18})", option)
        direction = re.fullmatch(r"([+-]?\d{1,18})/([+-]?\d{1,18})", option)
        if number and (mojette or number[1] == "b"):
            set_number(name, number[1], int(number[2]))
        elif mojette and direction:
            name.directions.append((int(direction[1]), int(direction[2])))
        elif mojette and option == "systematic":
            name.systematic = True
        else:
            known = "systematic, k=K, b=B, qe=QE and directions like -1/2" if mojette else "only b=B"
            raise InputError(f"{option!r} is not an option of {name.family}, which takes {known}")
    return name


def set_number(name: CodeName, key: str, value: int) -> None:
    if not 1 <= value < 10**18:
        raise InputError(f"{key} must be at least 1 and below 10^18, not {value}")
    if name.numbers.setdefault(key, value) != value:
        raise InputError(f"{key} is given as both {name.numbers[key]} and {value}; keep one")


def unknown_name(text: str) -> InputError:
    close = get_close_matches(_squeeze(text.partition(":")[0]), _SPELLINGS, n=1)
    remedy = f"did you mean {_SPELLINGS[close[0]]}?" if close else f"the codes are {', '.join(NAMES)}"
    return InputError(f"{text!r} is neither a code nor a file; {remedy}")
