"""Send Python objects over a socket. Arrays go straight from memory to memory, outside the pickle."""

import contextlib
import io
import pickle
import socket
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_HEADER = struct.Struct("=QQ")  # the bytes of the pickle, and of the arrays that follow it
_JOINED_BYTES = 1 << 16  # a smaller message is put together and sent in one call
_SLAB_ENTRIES = 1 << 17
_SEND_BUFFER_BYTES = 1 << 22
_NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)


@dataclass(frozen=True)
class Reference:
    """Is replaced on arrival by the object that the receiver keeps under this key."""

    key: int


class Message(pickle.Pickler):
    """An object that is ready to be sent. An array that occurs twice in it, even transposed, is sent once."""

    def __init__(self, value: object) -> None:
        stream = io.BytesIO()
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self._arrays: list[np.ndarray] = []
        self.dump(value)
        pickled, array_bytes = stream.getvalue(), sum(array.nbytes for array in self._arrays)
        self._head = _HEADER.pack(len(pickled), array_bytes) + pickled
        self.is_small = array_bytes < _JOINED_BYTES

    def persistent_id(self, value: object) -> object:
        if type(value) is Reference:
            return value.key
        if type(value) is not np.ndarray or value.dtype.kind not in "biufc":
            return None
        is_transposed = value.ndim == 2 and abs(value.strides[0]) < abs(value.strides[1])
        array = value.T if is_transposed else value
        index = next((index for index, other in enumerate(self._arrays) if _are_one(array, other)), None)
        if index is None:
            index = len(self._arrays)
            self._arrays.append(array)
        return index, array.dtype.str, array.shape, is_transposed

    def parts(self) -> Iterator[Any]:
        """Buffers to send in this order. Each is valid until the next is asked for."""
        if self.is_small:
            yield b"".join([self._head, *(array.tobytes() for array in self._arrays)])
            return
        yield self._head
        for array in self._arrays:
            if array.flags.c_contiguous:
                yield _bytes_of(array)
            else:
                slabs: Any = np.nditer(
                    array, ["external_loop", "buffered"], order="C", buffersize=_SLAB_ENTRIES
                )
                yield from (_bytes_of(np.ascontiguousarray(slab)) for slab in slabs)


class Channel:
    """One end of a connection. It raises ConnectionError once the other end is gone."""

    def __init__(self, connection: socket.socket, kept: Mapping[int, object] | None = None) -> None:
        connection.settimeout(None)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        self.connection = connection
        self._reader = open(connection.fileno(), "rb", closefd=False)  # noqa: SIM115
        self._kept = {} if kept is None else kept
        self._arrays: list[np.ndarray] = []
        self._unread_bytes = 0

    def send(self, message: Message) -> None:
        for part in message.parts():
            self.connection.sendall(part, _NO_SIGPIPE)

    def receive(self) -> Any:
        """If the object cannot be built, as for lack of memory, the next one can still be received."""
        pickle_bytes, self._unread_bytes = _HEADER.unpack(self._fill(bytearray(_HEADER.size)))
        unpickler = _Unpickler(io.BytesIO(self._fill(bytearray(pickle_bytes))))
        unpickler.channel = self
        try:
            return unpickler.load()
        except Exception:
            while self._unread_bytes:
                self._unread_bytes -= len(self._fill(bytearray(min(self._unread_bytes, _JOINED_BYTES))))
            raise
        finally:
            self._arrays = []

    def close(self) -> None:
        """The other end learns of it even if a forked process still has a copy of the socket."""
        with contextlib.suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)
        self.connection.close()

    def _resolve(self, identity: Any) -> object:
        if isinstance(identity, int):
            return self._kept[identity]
        index, dtype, shape, is_transposed = identity
        if index == len(self._arrays):
            self._arrays.append(np.empty(shape, dtype))
            self._unread_bytes -= len(self._fill(_bytes_of(self._arrays[index])))
        return self._arrays[index].T if is_transposed else self._arrays[index]

    def _fill(self, buffer: Any) -> Any:
        if self._reader.readinto(buffer) != len(buffer):
            raise ConnectionResetError("the connection was closed")
        return buffer


class _Unpickler(pickle.Unpickler):
    channel: Channel

    def persistent_load(self, identity: Any) -> object:
        return self.channel._resolve(identity)


def _are_one(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and first.__array_interface__ == second.__array_interface__


def _bytes_of(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)
