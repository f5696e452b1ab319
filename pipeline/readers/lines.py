"""Cuts a text file into blocks of whole records, each record with its line number."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from ...stats.arrays import Ints
from ...transforms.errors import UserError
from .decoding import LONGEST_LINE, chunks
from .files import File

BLOCK = 1 << 24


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


def blocks(
    file: File, form: str, encoding: str | None, delimiter: str | None, span: tuple[int, int, int] | None
) -> Iterator[Records]:
    """The file's records, or those of a `span` of offset, size and first line.

    With a `delimiter`, a quoted cell may hold line breaks.
    """
    if span:
        with file.open() as stream:
            stream.seek(span[0])
            pieces = iter([stream.read(span[1])])
    else:
        pieces = chunks(file, form, encoding, BLOCK)
    line, rest, following = span[2] if span else 1, b"", next(pieces, b"")
    while following:
        data, following = rest + following, next(pieces, b"")
        if not following and not data.endswith(b"\n"):
            data += b"\n"
        records, lines = _records(data, delimiter, line, not following)
        line, rest = line + lines, data[records.edges[-1] :]
        too_long = np.append(records.lines, line)[np.diff(records.edges, append=len(data)) > LONGEST_LINE]
        if len(too_long):
            raise UserError(
                f"{file.path}, line {too_long[0]}: a row is longer than {LONGEST_LINE >> 20} MiB. "
                f"Write one row to a line."
            )
        if len(records):
            yield records


def _records(data: bytes, delimiter: str | None, line: int, last: bool) -> tuple[Records, int]:
    octets = np.frombuffer(data, np.uint8)
    edges = np.concatenate([[0], np.flatnonzero(octets == ord("\n")) + 1])
    begins = np.ones(len(edges), bool)
    if delimiter and b'"' in data:
        # Only a line with an odd number of quotes can leave a cell open.
        odd = np.flatnonzero(np.diff(np.searchsorted(np.flatnonzero(octets == ord('"')), edges)) % 2)
        d = re.escape(delimiter).encode()
        cell = rb'(?:"(?:[^"]++|"")*+"|(?!")[^%b\r\n]*+)' % d
        whole = re.compile(rb"(?:%b%b)*+%b\r?\n" % (cell, d, cell))
        open_ended = re.compile(rb'(?:%b%b)*+"(?:[^"]++|"")*+\Z' % (cell, d))
        end = int(edges[-1])
        for at in odd.tolist():
            start = int(edges[at])
            if not begins[at]:
                continue
            if match := whole.match(data, start, end):
                begins[at + 1 : np.searchsorted(edges, match.end())] = False
            elif not last and len(data) - start < LONGEST_LINE and open_ended.match(data, start, end):
                begins[at + 1 :] = False  # the next block may close it
                break
    starts = np.flatnonzero(begins)
    return Records.cut(data, edges[starts], starts[:-1] + line), int(starts[-1])
