"""Checksums on saved files: one for a file that is read whole, and one for each page of a file of state."""

import io
import zlib
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Ints
from ...transforms.errors import UserError
from ...transforms.tables.layers import guard
from .. import storage

AFRESH = "or start afresh with --rebuild"
PAGE = 2048  # bytes
_SMALL = 1 << 17  # bytes up to which a layer is verified whole, because that is as quick


def damaged(path: str) -> UserError:
    return UserError(f"{path}: is missing or damaged. Restore it, {AFRESH}.")


class Digest(NamedTuple):
    """The number of some bytes, and their CRC-32."""

    length: int
    checksum: int

    @classmethod
    def of(cls, data: bytes) -> "Digest":
        return cls(len(data), zlib.crc32(data))

    @classmethod
    def of_file(cls, path: str) -> "Digest | None":
        """None if there is no such file."""
        length = checksum = 0
        try:
            with storage.open_file(path) as file:
                while data := file.read(1 << 22):
                    length += len(data)
                    checksum = zlib.crc32(data, checksum)
        except FileNotFoundError:
            return None
        return cls(length, checksum)


class DigestWriter(io.RawIOBase):
    """Passes bytes on to a file, and keeps their `digest`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.digest = Digest(0, 0)

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        size = memoryview(data).nbytes
        self._file.write(data)
        self.digest = Digest(self.digest.length + size, zlib.crc32(data, self.digest.checksum))
        return size


def read_verified(path: str, digest: Digest | None) -> bytes:
    """The whole file. Raises UserError if it is missing or differs from a known `digest`."""
    data = storage.read_if_there(path)
    if data is None or digest not in (None, Digest.of(data)):
        raise damaged(path)
    return data


def write_paged(data: pa.Buffer, file: IO[bytes], name: str) -> None:
    """Writes `data`, and then a checksum for each of its pages."""
    view = memoryview(data)
    file.write(view)
    file.write(_checksums(view, np.arange(-(-len(view) // PAGE)), name).tobytes())


def _checksums(view: memoryview, pages: Ints, name: str) -> Ints:
    """They depend on the file's name and the page's number too, so that a mix-up is noticed."""
    seed = zlib.crc32(name.encode())
    sums = [zlib.crc32(view[page * PAGE : (page + 1) * PAGE], seed ^ page) for page in pages.tolist()]
    return np.array(sums, "<u4")


class _Column(NamedTuple):
    offset: int  # of its values in the file
    width: int


class PagedFile:
    """A file that `write_paged` wrote. Each page is verified at most once, and a fault raises UserError."""

    def __init__(self, path: str, name: str) -> None:
        whole = storage.mapped(path)
        self._path = path
        self._name = name
        self._is_small = isinstance(whole, bytes) or len(whole) <= _SMALL
        whole = pa.py_buffer(whole)
        pages = -(-len(whole) // (PAGE + 4))
        if len(whole) <= 4:
            raise damaged(path)
        self.data = whole.slice(0, len(whole) - 4 * pages)
        self._expected = np.frombuffer(whole.slice(len(self.data)), "<u4")
        self._unverified = np.ones(pages, bool)
        self._verify(np.arange(pages) == 0)

    def verify(self) -> None:
        self._verify(self._unverified)

    def verify_lazily(self, layer: pa.Table) -> None:
        """Verifies all but the values of `layer`, which lies in this file. Those wait until they are read."""
        if self._is_small:
            self.verify()
            return
        columns = {name: column for name in layer.column_names if (column := self._locate(layer[name]))}
        others = np.ones(len(self._unverified), bool)
        for offset, width in columns.values():
            others[-(-offset // PAGE) : (offset + width * len(layer)) // PAGE] = False
        self._verify(others)
        guard(layer, partial(self._verify_rows, columns))

    def _locate(self, column: pa.ChunkedArray) -> _Column | None:
        """None unless the column is one run of equally wide values."""
        kind = column.type.index_type if pa.types.is_dictionary(column.type) else column.type
        if column.num_chunks != 1 or not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
            return None
        values = column.chunk(0).buffers()[1]
        offset = values.address - self.data.address if values else -1
        return _Column(offset, kind.bit_width // 8) if 0 <= offset < len(self.data) else None

    def _verify_rows(self, columns: dict[str, _Column], rows: Ints | None, only: str | None) -> None:
        if rows is None:
            self.verify()
            return
        pages = np.zeros(len(self._unverified), bool)
        for name, (offset, width) in columns.items():
            if only in (None, name):
                pages[(offset + width * rows) // PAGE] = True
        self._verify(pages)

    def _verify(self, wanted: Bools) -> None:
        pages = np.flatnonzero(wanted & self._unverified)
        if (_checksums(memoryview(self.data), pages, self._name) != self._expected[pages]).any():
            raise damaged(self._path)
        self._unverified[pages] = False
