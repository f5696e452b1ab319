"""What tells one file's content from another's, whatever its name and packing."""

import json
import zlib
from dataclasses import replace
from functools import cached_property
from typing import Any

from ...transforms.check.paths import as_text
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.tables.columns import whole
from ...transforms.tables.hashing import hash_text
from .. import storage
from ..readers.files import File
from ..readers.growth import last_record_end
from ..readers.pieces import divide, read_raw, wanted_by
from ..readers.rules import Overrides, overrides_for, path_values
from .checksums import Digest

HEAD = 1 << 16
_BLOCK = 1 << 22


class Content:
    """A file's unpacked bytes. Each is read at most once, and no further than a question needs."""

    def __init__(self, file: File) -> None:
        self.file = file
        self._digests: dict[int | None, Digest] = {}

    @cached_property
    def head(self) -> bytes:
        with self.file.open() as stream:
            return stream.read(HEAD)

    @cached_property
    def signs(self) -> list[int]:
        """The checksums of the first 1, 2, 4... bytes. A file that begins with another has all its signs."""
        return [zlib.crc32(self.head[: 1 << power]) for power in range(len(self.head).bit_length())]

    @property
    def has_rows(self) -> bool:
        """False for text that is only a header."""
        return self.file.kind != "csv" or b"\n" in self.head.rstrip()

    def digest(self, length: int | None = None) -> Digest:
        """Of the first `length` bytes, or of all."""
        if len(self.head) < HEAD or (length is not None and length <= HEAD):
            return Digest(len(self.head[:length]), zlib.crc32(self.head[:length]))
        if length not in self._digests:
            self._digests[length] = self.continued(Digest(0, 0), length)
        return self._digests[length]

    def continued(self, digest: Digest, length: int | None) -> Digest:
        """Takes it on trust that the file begins with what `digest` stands for."""
        done, checksum = digest
        with self.file.open() as stream:
            if done:
                stream.seek(done)
            while data := stream.read(_BLOCK if length is None else min(_BLOCK, length - done)):
                done, checksum = done + len(data), zlib.crc32(data, checksum)
        return Digest(done, checksum)

    def around(self, offset: int) -> bytes:
        """The bytes on both sides of `offset`."""
        if offset < len(self.head) or len(self.head) < HEAD:
            return self.head[offset - 1 : offset + 1]
        with self.file.open() as stream:
            if self.file.compressed:
                for start in range(0, offset - 1, _BLOCK):
                    stream.read(min(_BLOCK, offset - 1 - start))
            else:
                stream.seek(offset - 1)
            return stream.read(2)

    def breaks_at(self, offset: int) -> bool:
        """Whether a line ends there. In UTF-16 a zero byte goes with it."""
        sides = self.around(offset)
        return len(sides) == 1 or any(byte in b"\r\n\0" for byte in sides)

    def finished(self, plan: Plan, *, grown: bool) -> int:
        """Where the finished lines of a plain text file end.

        Many files lack a last line break. So a last line counts if it is whole JSON, or if it has all its
        cells and the file has not been seen to grow.
        """
        end = last_record_end(replace(self.file, start=0, stop=None), plan)
        if end >= self.file.size:
            return end
        with self.file.open() as stream:
            stream.seek(max(0, end - HEAD))
            before, last = stream.read(min(end, HEAD)).splitlines()[-1:], stream.read(self.file.size - end)
        if last.lstrip().startswith(b"{"):
            return self.file.size if _is_json(last) else end
        delimiter = max(b",;\t|", key=self.head.count)
        cells = min(line.count(delimiter) for line in [*before, *self.head.splitlines()[:1]])
        whole = before and last.count(delimiter) >= cells and last.count(b'"') % 2 == 0
        return self.file.size if whole and not grown else end


def _is_json(line: bytes) -> bool:
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True


def gives_same_rows(file: File, place: File, plan: Plan) -> bool:
    """Whether `file` would give the same rows if it had the name of `place`."""
    if file.assignments != place.assignments:
        return False
    if path_values(file, plan) == path_values(place, plan):
        return True
    if _folder_values(file, plan) != _folder_values(place, plan):
        return False
    own = _cell_checksums(file, overrides_for(file, plan), plan)
    return own is not None and own == _cell_checksums(file, overrides_for(place, plan), plan)


def _folder_values(file: File, plan: Plan) -> dict[str, str] | None:
    return json.loads(path_values(file, plan) or "{}").get("folders")


def _cell_checksums(file: File, overrides: Overrides, plan: Plan) -> dict[str, int] | None:
    """A checksum of each of the plan's columns, or None if the file cannot be read with these overrides."""
    wanted = wanted_by(plan)
    checksums: dict[str, int] = {}
    try:
        for piece in divide(file, wanted, plan.input.encoding, overrides=overrides):
            for table in (raw.table for raw in read_raw(piece, wanted) if len(raw.table)):
                for name in table.column_names:
                    hashes = hash_text(as_text(whole(table[name])))
                    checksums[name] = zlib.crc32(hashes.tobytes(), checksums.get(name, 0))
    except UserError:
        return None
    return checksums


def fingerprint(file: File) -> list[Any]:
    """How the first format knew a file: by its size, its time and the checksum of its packed bytes."""
    checksum = 0
    with file.named_errors(), storage.open_file(file.path) as stream:
        while data := stream.read(1 << 22):
            checksum = zlib.crc32(data, checksum)
    return [file.size, file.modified, checksum]
