"""Makes a user's text safe to print, so that no name can steer a terminal or forge a line of a log."""

import re

# C0, DEL and C1; line separators; marks that change the direction of writing; bytes that are not UTF-8.
_UNSAFE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069\ud800-\udfff]"
)


def printable(text: str) -> str:
    """Return the text as one line, with control characters written as escapes such as ``\\x1b``.

    Applying it twice changes nothing more.
    """
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)
