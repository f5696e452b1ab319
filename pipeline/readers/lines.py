"""Cuts a text file into blocks of whole records, each record with its line number."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...stats.arrays import Bools, Ints
from ...transforms.tables.columns import view
from ...transforms.tables.kernels import pc
from . import escapes
from .decoding import LONGEST_LINE, chunks
from .files import File

BLOCK = 1 << 24
_CACHED = 1 << 20  # bytes that are searched at a time, to stay in the processor's cache


@dataclass(frozen=True)
class Records:
    """Adjacent records, each with its line ending, and the line on which each begins."""

    texts: pa.Array
    lines: Ints

    @classmethod
    def cut(cls, data: bytes, edges: Ints, lines: Ints) -> Self:
        buffers = [None, pa.py_buffer(edges.astype(np.int32)), pa.py_buffer(data)]
        return cls(pa.Array.from_buffers(pa.binary(), len(lines), buffers), lines)

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Ints) -> Self:
        return type(self)(self.texts.take(rows), self.lines[rows])

    @property
    def edges(self) -> Ints:
        return np.frombuffer(self.texts.buffers()[1], np.int32)[: len(self) + 1].astype(np.int64)

    @property
    def data(self) -> pa.Buffer:
        return self.texts.buffers()[2].slice(0, self.edges[-1])

    def strings(self, rows: Ints) -> list[str]:
        return [
            raw.decode(errors="backslashreplace").rstrip("\r\n") for raw in self.texts.take(rows).to_pylist()
        ]


class ByteRange(NamedTuple):
    """The records that begin at `offset`, on `line`, and end within `size` bytes."""

    offset: int
    size: int
    line: int


def blocks(
    file: File,
    form: str,
    encoding: str | None,
    delimiter: str | None,
    span: tuple[int, int, int] | None,
    size: int | None = None,
) -> Iterator[Records]:
    """The file's records, about `size` bytes at a time, or those of a `ByteRange` of plain UTF-8.

    With a `delimiter`, a quoted cell may hold line breaks.
    """
    if span:
        records, _ = _cut_span(file, delimiter, ByteRange(*span))
        yield from [records] if len(records) else []
        return
    pieces = chunks(file, form, encoding, size or BLOCK)
    line, rest, following = _first_line(file, encoding), b"", next(pieces, b"")
    while following:
        data, following = rest + following, next(pieces, b"")
        records, line = _cut_checked(file, data, delimiter, line, last=not following)
        rest = data[records.edges[-1] :]
        if len(records):
            yield records


def block_count(file: File) -> int:
    """How many blocks an uncompressed file has from its `start` to its `stop`."""
    return max(1, -((file.start - _end(file)) // BLOCK))


def block(file: File, delimiter: str | None, number: int) -> Records:
    """The records of a plain UTF-8 file that end within its block of that `number`.

    Only a scan from the start can tell a line's number, or a line break in a quoted cell from the end of
    a row. Each process notes where the blocks that it has cut end, and so scans a file at most once.
    """
    starts = _starts(file, delimiter, BLOCK)

    def read(each: int) -> Records:
        offset, line = starts[each]
        end = min(file.start + (each + 1) * BLOCK, _end(file))
        records, line = _cut_span(file, delimiter, ByteRange(offset, end - offset, line))
        starts[each + 1] = (offset + len(records.data), line)
        return records

    while number not in starts:
        read(len(starts) - 1)
    return read(number)


@lru_cache(maxsize=64)
def _starts(file: File, delimiter: str | None, size: int) -> dict[int, tuple[int, int]]:
    """The offset and the line at which each block that is known so far begins."""
    return {0: (file.start, _first_line(file, None))}


def _end(file: File) -> int:
    return file.size if file.stop is None else file.stop


def _cut_span(file: File, delimiter: str | None, span: ByteRange) -> tuple[Records, int]:
    last = span.offset + span.size >= _end(file)
    with file.open() as stream:
        stream.seek(span.offset)
        # A file that has grown since it was listed would otherwise end in half a line.
        data = stream.read(-1 if last and file.stop is None else span.size)
    return _cut_checked(file, data, delimiter, span.line, last=last)


class _Counted(NamedTuple):
    """A file had `lines` line breaks before `offset`, and `tail` just before it."""

    offset: int = 0
    tail: bytes = b""
    lines: int = 0


_counted: dict[str, _Counted] = {}  # so that a followed file is not counted from its top each time it grows


def _first_line(file: File, encoding: str | None) -> int:
    if not file.start:
        return 1

    def tail(offset: int) -> bytes:
        with file.open() as stream:
            stream.seek(max(offset - 256, 0))
            return stream.read(min(offset, 256))

    known = _Counted() if file.compressed else _counted.get(file.name, _Counted())
    if known.offset > file.start or (known.offset and known.tail != tail(known.offset)):
        known = _Counted()
    skipped = chunks(replace(file, start=known.offset, stop=file.start), "csv", encoding, BLOCK)
    lines = known.lines + sum(chunk.count(b"\n") for chunk in skipped)
    if not file.compressed:
        _counted[file.name] = _Counted(file.start, tail(file.start), lines)
    return lines + 1


def _cut_checked(
    file: File, data: bytes, delimiter: str | None, line: int, *, last: bool
) -> tuple[Records, int]:
    if last and data and not data.endswith(b"\n"):
        data += b"\n"
    records, line = cut(data, delimiter, line, last=last)
    too_long = np.append(records.lines, line)[np.diff(records.edges, append=len(data)) > LONGEST_LINE]
    if len(too_long):
        raise file.unreadable(
            f"a row is longer than {LONGEST_LINE >> 20} MiB. Write one row to a line.", f"line {too_long[0]}"
        )
    return records, line


def cut(data: bytes, delimiter: str | None, line: int, *, last: bool) -> tuple[Records, int]:
    """The finished records of `data`, which begins on `line`, and the line that follows them.

    Unless the data is the file's `last`, a record with an open quoted cell is not finished. Without a
    `delimiter` the data is JSON, and objects with nothing between them count as lines of their own.
    """
    octets = np.frombuffer(data, np.uint8)
    edges = np.append(0, _places(octets, "\n") + 1)
    if not delimiter and len(joints := _joints(octets)):
        edges = np.sort(np.concatenate([edges, joints]))
    starts = np.arange(len(edges))
    if delimiter and b'"' in data:
        starts = np.flatnonzero(_begin_records(data, edges, delimiter, last=last))
    return Records.cut(data, edges[starts], starts[:-1] + line), line + int(starts[-1])


def _begin_records(data: bytes, edges: Ints, delimiter: str, *, last: bool) -> Bools:
    """Which of the lines' `edges` lie outside any quoted cell."""
    grammars = escapes.grammars(delimiter)
    # A line may leave a cell open if it has an odd number of quotes, or an escaped one.
    doubtful = np.diff(np.searchsorted(_places(np.frombuffer(data, np.uint8), '"'), edges)) % 2 == 1
    has_escapes = b"\\" in data and escapes.ESCAPED_QUOTE in data
    if has_escapes:
        texts = Records.cut(data, edges, edges[:-1]).texts
        rows = np.flatnonzero(view(pc.match_substring(texts, escapes.ESCAPED_QUOTE)))
        doubtful[rows] = False
        for grammar in (grammars.escaping, grammars.standard):
            rows = rows[~escapes.are_whole(texts.take(rows), grammar)]
        doubtful[rows] = True

    tried = [grammars.standard, grammars.escaping, grammars.lenient] if has_escapes else [grammars.lenient]
    begins = np.ones(len(edges), bool)
    end = int(edges[-1])
    for at in np.flatnonzero(doubtful).tolist():
        if not begins[at]:
            continue
        start = int(edges[at])
        may_go_on = not last and len(data) - start < LONGEST_LINE
        for grammar in tried:
            if match := grammar.whole.match(data, start, end):
                begins[at + 1 : np.searchsorted(edges, match.end())] = False
                break
            if may_go_on and grammar.unfinished.match(data, start, end):
                begins[at + 1 :] = False  # the next block may close it
                return begins
    return begins


def _joints(octets: NDArray[np.uint8]) -> Ints:
    """Where a JSON object follows another with nothing between them, as Firehose writes them.

    A string can hold `}{"` only at its end, where a comma, a colon or a bracket follows rather than a key.
    """
    found = [np.empty(0, np.int64)]
    for at in range(0, len(octets), _CACHED):
        for start in (at, at + 1):
            some = octets[start : start + _CACHED]
            pairs = some[: len(some) // 2 * 2].view("<u2") == int.from_bytes(b"}{", "little")
            if pairs.any():
                found.append(2 * np.flatnonzero(pairs) + start + 1)
    braces = np.concatenate(found)
    quotes = braces + 1 + (octets.take(braces + 1, mode="clip") == ord(" "))
    has_key = ~np.isin(octets.take(quotes + 1, mode="clip"), list(b",:}] \t\r\n"))
    return braces[(octets.take(quotes, mode="clip") == ord('"')) & has_key & (quotes + 1 < len(octets))]


def _places(octets: NDArray[np.uint8], character: str) -> Ints:
    starts = range(0, len(octets) + 1, _CACHED)
    return np.concatenate([np.flatnonzero(octets[at : at + _CACHED] == ord(character)) + at for at in starts])
