"""The files that match a pattern with `*`, stacked by rows."""

import bisect
import glob
import itertools
import os
import re
import resource
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcbpx.io.formats import open_container
from hpcbpx.io.labels import Labels, disagreement
from hpcbpx.io.source import Container, Entries, Reading, Source, Unreadable, explained

_MOST_OPEN = 64
_MOST_OPEN_HEAVY = 4


def is_pattern(path: str | Path) -> bool:
    return "*" in str(path) and not os.path.lexists(path)


def matches(pattern: str | Path) -> list[Path]:
    """In natural order, where chr2 precedes chr10. Only `*` is special, and not in a folder that exists."""
    whole = Path(pattern)
    folder = next((parent for parent in whole.parents if parent.is_dir()), Path())
    escaped = "*".join(map(glob.escape, str(whole.relative_to(folder)).split("*")))
    return [folder / name for name in sorted(glob.glob(escaped, root_dir=folder), key=_natural)]


def open_input(path: Path) -> Container:
    return Stack(matches(path)) if is_pattern(path) else open_container(path)


def _natural(name: str) -> tuple[list[str | int], str]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split("([0-9]+)", name))], name


@contextmanager
def _about(file: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise Unreadable(f"includes {file}, which {explained(error)}") from error


@dataclass(frozen=True)
class _Part:
    """What is known of one file's matrix, so that it need not be open."""

    path: Path
    shown: str
    name: str
    reading: Reading
    shape: tuple[int, int]
    dtype: np.dtype
    is_vector: bool
    entry_count: int | None
    has_genotypes: bool


class Stack(Container):
    """Files that each hold a matrix of the same name. The first says which names there are."""

    def __init__(self, paths: list[Path]) -> None:
        if not paths:
            raise Unreadable("matches no file; check the pattern")
        self._paths = paths
        self._folder = os.path.commonpath([path.parent for path in paths])
        self._open: dict[Path, tuple[Container, dict[str, Source]]] = {}
        self._lock = threading.RLock()
        with _about(self._shown(paths[0])):
            self._first = open_container(paths[0])
        self.kind = f"{len(paths)} × {self._first.kind}"

    def names(self) -> Iterable[str]:
        return self._first.names()

    def find(self, name: str) -> str | None:
        return self._first.find(name)

    def open(self, name: str, reading: Reading) -> Source:
        if reading.is_survey:  # The first file tells well enough which of its matrices is meant.
            return self._first.open(name, reading)
        if "parts" not in reading.known:
            reading.known["parts"] = self._examine(name, reading)
        return _Stacked(self, reading.known["parts"])

    def labels(self, name: str, axis: int, reading: Reading) -> Labels | None:
        parts: list[_Part] = reading.known["parts"]
        if axis:
            return next(filter(None, (self._labels(part, 1) for part in parts)), None)
        first = self._labels(parts[0], 0)
        # They end with the first file that has none, since later ones would stand beside the wrong rows.
        found = itertools.takewhile(bool, (self._labels(part, 0) for part in parts))
        return first and Labels(
            first.name, (piece for each in found if each for piece in each.pieces), first.meaning
        )

    def close(self) -> None:
        self._first.close()
        while self._open:
            self._open.popitem()[1][0].close()

    @contextmanager
    def reading_from(self, part: _Part) -> Iterator[Source]:
        """Yield a file's matrix, which stays open meanwhile."""
        with self._lock, _about(part.shown):
            yield self._source(part.path, part.name, part.reading)

    def _shown(self, path: Path) -> str:
        return os.path.relpath(path, self._folder)

    def _container(self, path: Path) -> Container:
        self._open[path] = self._open.pop(path) if path in self._open else (open_container(path), {})
        return self._open[path][0]

    def _source(self, path: Path, name: str, reading: Reading) -> Source:
        container = self._container(path)
        sources = self._open[path][1]
        if name not in sources:
            sources[name] = container.open(name, reading)
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        most = min(_MOST_OPEN, max(limit // 16, 2)) if container.is_light else _MOST_OPEN_HEAVY
        while len(self._open) > most:
            self._open.pop(next(iter(self._open)))[0].close()
        return sources[name]

    def _labels(self, part: _Part, axis: int) -> Labels | None:
        with self.reading_from(part):
            return self._container(part.path).labels(part.name, axis, part.reading)

    def _examine(self, name: str, reading: Reading) -> list[_Part]:
        parts: list[_Part] = []
        named: tuple[_Part, Labels] | None = None
        for path in self._paths:
            own = Reading(reading.fill, reading.remedy, files=reading.files)
            with _about(self._shown(path)):
                found = self._container(path).find(name) if name else ""
                if found is None or (not name and list(self._container(path).names()) != [""]):
                    raise Unreadable(
                        f"has no dataset {name}; narrow the pattern"
                        if name
                        else "is of another format; narrow the pattern"
                    )
                source = self._source(path, found, own)
                labels = self._container(path).labels(found, 1, own)
                labels = labels and labels.loaded()
            facts = source.shape, source.dtype, source.is_vector, source.entry_count
            parts.append(part := _Part(path, self._shown(path), found, own, *facts, source.has_genotypes))
            _check_width(parts[0], part)
            if labels:
                named = named or (part, labels)
                _check_labels(*named, part, labels)
            reading.files |= set() if path.is_dir() else {path}
            reading.uses_fill |= own.uses_fill
        ends = f"{parts[0].shown} to {parts[-1].shown}" if parts[1:] else parts[0].shown
        reading.note(f"{len(parts)} {'files' if parts[1:] else 'file'} stacked by rows: {ends}")
        _gather_notes(parts, reading)
        return parts


def _check_width(first: _Part, part: _Part) -> None:
    if part.shape[1] != first.shape[1]:
        raise Unreadable(
            f"cannot be stacked by rows: {first.shown} has {first.shape[1]} columns, and {part.shown} has "
            f"{part.shape[1]}; narrow the pattern, or give all files the same columns"
        )


def _check_labels(first: _Part, first_labels: Labels, part: _Part, labels: Labels) -> None:
    if found := disagreement(first_labels, labels):
        place, one, other = found
        raise Unreadable(
            f"cannot be stacked by rows: column {place} is {one!r} in {first.shown}, and {other!r} in "
            f"{part.shown}; give all files the same columns in the same order"
        )


def _gather_notes(parts: list[_Part], reading: Reading) -> None:
    """Say each thing once, with the first file that it is true of. Later notes go straight to `reading`."""
    files: dict[str, list[str]] = {}
    for part in parts:
        for note in part.reading.notes:
            files.setdefault(note, []).append(part.shown)
        part.reading.notes = reading.notes
    for note, shown in files.items():
        more = f" and {len(shown) - 1} more" if shown[1:] else ""
        place = "" if len(shown) == len(parts) else f"{shown[0]}{more}: "
        text = note.removeprefix("warning: ")
        (reading.note if text == note else reading.warn)(place + text)


class _Stacked(Source):
    """The matrices of the files, one below the other, in a type that holds them all."""

    def __init__(self, stack: Stack, parts: list[_Part]) -> None:
        self._stack, self._parts = stack, parts
        self._tops = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        self.shape = self._tops[-1], parts[0].shape[1]
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.is_vector = all(part.is_vector for part in parts)
        self.has_genotypes = all(part.has_genotypes for part in parts)
        counts = [part.entry_count for part in parts if part.entry_count is not None]
        self.entry_count = sum(counts) if len(counts) == len(parts) else None

    def copy(self, rows: slice, columns: slice, out: np.ndarray) -> None:
        for part, own_rows, out_rows in self._cut(rows):
            with self._stack.reading_from(part) as source:
                source.copy(own_rows, columns, out[out_rows])

    def entries(self, rows: slice, columns: slice) -> Iterator[Entries]:
        for part, own_rows, out_rows in self._cut(rows):
            with self._stack.reading_from(part) as source:
                for some in source.entries(own_rows, columns):
                    yield some._replace(rows=some.rows + out_rows.start)

    def genotypes(self, rows: slice, columns: slice) -> np.ndarray:
        blocks = []
        for part, own_rows, _ in self._cut(rows):
            with self._stack.reading_from(part) as source:
                blocks.append(source.genotypes(own_rows, columns))
        return np.concatenate(blocks) if blocks[1:] else blocks[0]

    def _cut(self, rows: slice) -> Iterator[tuple[_Part, slice, slice]]:
        """Each file that has some of the rows, with those counted in the file and in the block."""
        for index in range(
            bisect.bisect_right(self._tops, rows.start) - 1, bisect.bisect_left(self._tops, rows.stop)
        ):
            top = self._tops[index]
            start, stop = max(top, rows.start), min(self._tops[index + 1], rows.stop)
            if start < stop:
                yield (
                    self._parts[index],
                    slice(start - top, stop - top),
                    slice(start - rows.start, stop - rows.start),
                )
