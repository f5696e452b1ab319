"""A remote object as a seekable file that fetches little more than is read."""

import io
from collections.abc import Callable
from typing import IO, Any

CHANGED = "it changed while it was being read"
_LEAST_AHEAD = 1 << 16
_MOST_AHEAD = 1 << 23
_LARGE = 1 << 18


def open_ranges(size: int, fetch: Callable[[int, int], bytes]) -> IO[bytes]:
    """A file of `size` bytes, where `fetch(start, stop)` makes one request."""
    return io.BufferedReader(_Ranges(size, fetch))


class _Ranges(io.RawIOBase):
    """Reads further ahead the longer that it is read in small steps, as a compressed file is.

    A large read, such as one of Parquet's columns, fetches only itself.
    """

    def __init__(self, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self._size = size
        self._fetch = fetch
        self._position = 0
        self._held = memoryview(b"")
        self._held_start = 0
        self._run = 0  # bytes that were read in small steps since the last jump

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        if position < 0:
            raise OSError("a position before the start of the file")
        if position != self._position:
            self._run = 0
        self._position = position
        return position

    def readall(self) -> bytes:
        start = min(self._position, self._size)
        self._position = self._size
        return self._fetch(start, self._size) if start < self._size else b""

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        if not 0 <= self._position - self._held_start < len(self._held):
            ahead = min(max(self._run, _LEAST_AHEAD), _MOST_AHEAD)
            stop = min(self._position + max(len(buffer), ahead), self._size)
            self._held = memoryview(self._fetch(self._position, stop))
            self._held_start = self._position
            if len(self._held) != stop - self._position:
                raise OSError(CHANGED)
        data = self._held[self._position - self._held_start :][: len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        self._run = self._run + len(data) if len(buffer) < _LARGE else 0
        return len(data)
