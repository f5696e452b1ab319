"""Cuts a text file into blocks of whole records, each record with its line number."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from ...stats.arrays import Ints
from ...transforms.errors import UserError
from .files import File

BLOCK = 1 << 24
LONGEST_RECORD = 1 << 22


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


def blocks(file: File, delimiter: str | None, span: tuple[int, int, int] | None = None) -> Iterator[Records]:
    """The file's records, or those of a `span` of offset, size and first line.

    With a `delimiter`, a quoted cell may hold line breaks.
    """
    with file.open() as stream:
        if span:
            stream.seek(span[0])
            stream = io.BytesIO(stream.read(span[1]))
        line, rest = span[2] if span else 1, b""
        for data, last in _chunks(file, stream):
            data = rest + data
            if last and data and not data.endswith(b"\n"):
                data += b"\n"
            records, lines = _records(data, delimiter, line, last)
            line, rest = line + lines, data[records.edges[-1] :]
            if len(rest) > LONGEST_RECORD:
                raise UserError(
                    f"{file.path}, line {line}: a line is longer than {LONGEST_RECORD >> 20} MiB. "
                    "Write one row to a line, ended by a line feed."
                )
            if len(records):
                yield records


def _chunks(file: File, stream: Any) -> Iterator[tuple[bytes, bool]]:
    data = stream.read(BLOCK)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data[:8]:
        raise UserError(f"{file.path}: this is UTF-16 or not text. Save it as UTF-8.")
    while len(data) == BLOCK and (following := stream.read(BLOCK)):
        yield data, False
        data = following
    yield data, True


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
            elif not last and len(data) - start < LONGEST_RECORD and open_ended.match(data, start, end):
                begins[at + 1 :] = False  # the next block may close it
                break
    starts = np.flatnonzero(begins)
    return Records.cut(data, edges[starts], starts[:-1] + line), int(starts[-1])
