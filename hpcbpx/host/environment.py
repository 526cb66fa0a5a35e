"""Numbers that launchers and schedulers leave in the environment."""

import os


def number(*names: str) -> int | None:
    """Return the first of these variables that holds a whole number."""
    for name in names:
        if (text := os.environ.get(name, "").strip()).isdecimal():
            return int(text)
    return None
