"""Where the finished part of a text file that is still being written ends."""

import re

import numpy as np

from ...transforms.check import json_text
from ...transforms.plan import Plan
from . import lines
from .decoding import LONGEST_LINE, without_mark
from .files import File
from .header import Header
from .pieces import identify, wanted_by
from .rules import overrides_for

_UNITS = {"utf-16-le": "<u2", "utf-16-be": ">u2", "utf-32-le": "<u4", "utf-32-be": ">u4"}


def last_record_end(file: File, plan: Plan) -> int:
    """The offset after the last finished record of an uncompressed file that `grows`, within its `size`.

    A record is finished by a line break outside any quoted cell, or by the brace that closes a JSON
    object. Only the file's head and its last 8 MiB are read, and of those nothing before its `start`.
    """
    piece, head = identify(file, wanted_by(plan), plan.input.encoding, overrides_for(file, plan))
    with file.open() as stream:
        unit = np.dtype(_UNITS.get(without_mark(piece.encoding or "utf-8", stream.read(4)), "u1"))
        begin = max(file.start, (file.size - 2 * LONGEST_LINE) // unit.itemsize * unit.itemsize)
        stream.seek(begin)
        stored = stream.read(max(file.size - begin, 0))
    # One byte for each unit of the encoding, so that offsets carry over. Only punctuation matters.
    units = np.frombuffer(stored, unit, len(stored) // unit.itemsize)
    data = np.where(units < 128, units, ord(" ")).astype(np.uint8).tobytes()
    if piece.encoding:  # such a file may end its lines in carriage returns alone
        ends_alone = b"\n" not in data and "\n" in head[:-1]
        data = re.sub(rb"\r" if ends_alone else rb"\r(?=[^\n])", b"\n", data)
    first = data.find(b"\n") + 1 if begin > file.start else 0
    return begin + (first + _finished(data[first:], piece.header)) * unit.itemsize


def _finished(data: bytes, header: Header | None) -> int:
    end = data.rfind(b"\n") + 1
    if not header:
        end = len(lines.cut(data, None, 1, last=False)[0].data)
        return len(data) if isinstance(json_text.load(data[end:]), dict) else end
    closed = len(lines.cut(data, header.delimiter, 1, last=False)[0].data)
    # A stray quote is never closed, and must not hold back the whole rows that follow it.
    following = data[closed:end].split(b"\n")[1:-1]
    rows = sum(line.count(header.delimiter.encode()) >= len(header.names) - 1 for line in following)
    return end if rows > 1 and 2 * rows > len(following) else closed
