"""What a file holds, and which of its objects the user means."""

import difflib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcbpx.errors import InputError
from hpcbpx.io.source import BrokenLink, Container, NotAMatrix, Reading, format_shape, naming
from hpcbpx.printable import printable

_LISTED = 6


@dataclass(frozen=True)
class Entry:
    """One object of a file: a matrix with its notes, or the reason why it cannot be an operand."""

    name: str
    shape: tuple[int, int] | None = None
    dtype: str = ""
    is_vector: bool = False
    notes: Sequence[str] = ()
    problem: str = ""
    is_numeric: bool = True  # Also true of a matrix that cannot be read.
    has_extra_axes: bool = False
    cells: float = 0  # How many numbers it holds, as far as that is known.

    def __str__(self) -> str:
        return printable(
            f"{self.name} ({format_shape(self.shape) if self.shape else self.problem.split(';')[0]})"
        )


def label_of(path: Path, name: str) -> str:
    return printable(f"{path}:{name}" if name else str(path))


def examine(container: Container, name: str, is_survey: bool = True) -> Entry:
    """Describe an object. A survey is quick, but may give integers as the type of what is read as floats."""
    reading = Reading(is_survey=is_survey)
    try:
        with naming(""):
            try:
                source = container.open(name, reading)
            except (NotAMatrix, BrokenLink) as error:
                return Entry(name, problem=error.what, is_numeric=False, cells=error.cells)
            facts = source.shape, source.dtype.name, source.is_vector, reading.notes
            return Entry(name, *facts, has_extra_axes=reading.has_extra_axes, cells=math.prod(source.shape))
    except InputError as error:
        return Entry(name, problem=str(error).strip())


def choose(container: Container, path: Path, name: str | None, reading: Reading) -> str:
    """Return the name of the object that the user means."""
    if name is not None:
        found = container.find(name)
        if found is None:
            raise _unknown_name(container, path, name)
        if found != "/":
            return found
    names = list(container.names())
    if len(names) == 1:
        return names[0]
    entries = [examine(container, name) for name in names]
    candidates = _candidates(entries)
    if len(candidates) == 1:
        (taken,) = candidates
        rivals = [entry for entry in entries if entry is not taken and _is_rival(entry, taken)]
        if rivals:
            rivals.sort(key=lambda entry: -entry.cells)
            reading.warn(
                f"took {taken}, but the data may be in {_some(rivals, path)}; "
                f"name the one that you mean, as in {label_of(path, taken.name)}"
            )
        elif sum(entry.is_numeric for entry in entries) > 1:
            reading.note(f"took {taken}, the only matrix in the file")
        return taken.name
    if candidates:
        raise InputError(
            f"{path} holds {len(candidates)} matrices; name one, as in {label_of(path, candidates[0].name)}. "
            f"It has {_some(candidates, path)}"
        )
    rest = f", only {_some(entries, path)}" if entries else f"; it is an empty {container.kind} file"
    raise InputError(f"{path} holds no matrix{rest}")


def missing_file(file: str) -> InputError:
    if os.path.isdir(file):
        return InputError(f"{file} is a directory, and no Zarr store; name a file in it, or a pattern with *")
    if "*" in file:
        return InputError(
            printable(f"{file}: no such file, and none matches it as a pattern; check the path")
        )
    folder, base = os.path.split(file)
    try:
        close = difflib.get_close_matches(base, set(os.listdir(folder or ".")) - {base}, 1, 0.75)
    except PermissionError:
        return InputError(f"{file} cannot be read: permission to look in its directory is denied")
    except (OSError, ValueError):
        close = []
    hint = f"did you mean {os.path.join(folder, close[0])}?" if close else "check the path"
    return InputError(printable(f"{file}: no such file; {hint}"))


def _candidates(entries: list[Entry]) -> list[Entry]:
    """The objects of the likeliest sort that the file has, largest first.

    Matrices come before vectors and single numbers. Of each, those with extra axes of length one come second.
    """

    def sort_of(entry: Entry) -> tuple[bool, bool]:
        return entry.is_vector or entry.shape == (1, 1), entry.has_extra_axes

    numeric = sorted((entry for entry in entries if entry.is_numeric), key=lambda entry: -entry.cells)
    likeliest = min(map(sort_of, numeric), default=None)
    return [entry for entry in numeric if sort_of(entry) == likeliest]


def _is_rival(entry: Entry, taken: Entry) -> bool:
    """Whether an object that was passed over may be the real data, and the one taken only a helper table."""
    return entry.cells >= max(taken.cells, 1) or (entry.has_extra_axes and entry.cells > 1)


def _some(entries: list[Entry], path: Path) -> str:
    listed = ", ".join(map(str, entries[:_LISTED]))
    more = len(entries) - _LISTED
    return f"{listed} and {more} more; see 'hpcbpx inspect {path}'" if more > 0 else listed


def _unknown_name(container: Container, path: Path, name: str) -> InputError:
    names = list(container.names())
    if names == [""]:
        return InputError(f"{path} is a {container.kind} file, which has no datasets; drop {':' + name!r}")
    wanted = name.strip("/").casefold()
    folded = {known.strip("/").casefold(): known for known in names}
    close = [known for known in folded if f"/{known}".endswith(f"/{wanted}")]
    close = close or difflib.get_close_matches(wanted, folded, 1)
    if close:
        hint = f"did you mean {examine(container, folded[close[0]])}?"
    else:
        entries = [examine(container, known) for known in names]
        hint = f"it has {_some(_candidates(entries) or entries, path)}" if entries else "it is empty"
    return InputError(f"{path} has no dataset {name!r}; {hint}")
