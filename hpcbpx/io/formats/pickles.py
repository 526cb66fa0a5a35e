"""Plain values out of the pickles in which pandas keeps column names, without running any of their code."""

import io
import pickle
from typing import Any


class Inert:
    """Stands in for whatever class or function a pickle names, and only remembers what it was given."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __repr__(self) -> str:
        return f"{self.arguments}{self.state}"


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        return type("Inert", (Inert,), {})  # A class of its own, since a pickle can alter the one it gets.


def load_inert(data: bytes) -> Any:
    return _Unpickler(io.BytesIO(data), encoding="latin-1").load()
