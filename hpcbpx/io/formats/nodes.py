"""What HDF5 and Zarr have in common, so that a convention such as AnnData's is read from both alike."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcbpx.io.source import Reading, Source, as_text


class Node(ABC):
    """A group or an array. `name` is its path from the root. Only an array has `shape` and `dtype`."""

    name: str
    attributes: Mapping[str, Any]
    is_group: bool

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @abstractmethod
    def has(self, name: str) -> bool:
        """Whether it is a group with a member of that name."""

    @abstractmethod
    def member(self, name: str) -> "Node": ...

    @abstractmethod
    def stored(self, reading: Reading, part: str) -> Source:
        """An array's numbers as they are stored. `part` names it within a larger operand."""

    @abstractmethod
    def values(self, reading: Reading, part: str) -> Source:
        """An array's numbers, with the attributes for packed and missing values applied."""

    @abstractmethod
    def read(self, span: slice) -> np.ndarray:
        """Some items of an array, which may also be text or records."""

    def get(self, name: str) -> "Node | None":
        return self.member(name) if name and self.has(name) else None

    def text(self, attribute: str) -> str:
        return as_text(self.attributes.get(attribute))
