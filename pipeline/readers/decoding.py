"""Any text file, JSON array or Avro file, as chunks of UTF-8 lines that end in line feeds."""

import codecs
import io
import json
import re
import sys
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from . import avro
from .files import MOST_EXPANSION as MOST_EXPANSION
from .files import File

LONGEST_LINE = 1 << 22
_SAMPLE = 1 << 20
_BETWEEN_ITEMS = re.compile(r"\s*,?\s*")


def detect(file: File, declared: str | None, size: int = _SAMPLE) -> tuple[str | None, str]:
    """The file's encoding, or None if its bytes can be used as they are, and the start of its text."""
    with file.open() as stream:
        head = stream.read(size)
    as_utf8 = codecs.getincrementaldecoder("utf-8-sig")("replace").decode(head)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif declared and codecs.lookup(declared).name != "utf-8":
        encoding = declared
    elif b"\0" in head[:2]:
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    elif (
        not declared
        and "\ufffd" in as_utf8
        and as_utf8.replace("\ufffd", "").isascii()
        and b"\xef\xbf\xbd" not in head
    ):
        encoding = "cp1252"
    else:
        encoding = "utf-8-sig" if re.search(rb"\r[^\n]", head) else None
    return encoding, re.sub("\r\n?", "\n", head.decode(encoding or "utf-8-sig", "replace"))


def chunks(file: File, form: str, encoding: str | None, size: int) -> Iterator[bytes]:
    """The file from its `start` to its `stop`, about `size` bytes at a time."""
    total = 0
    with file.open() as whole:
        stream = whole
        if file.start or file.stop is not None:
            encoding = encoding and (without_mark(encoding, whole.peek(4)) if file.start else encoding)
            stream = io.BufferedReader(_Stretch(whole, file))
        if form == "avro":
            pieces = _as_lines(avro.json_lines(stream), size)
        elif form == "array":
            pieces = _as_lines(_items(file, io.TextIOWrapper(stream, encoding or "utf-8-sig")), size)
        elif encoding:
            # Bytes that do not decode stay broken, so that only their own row is rejected.
            text = io.TextIOWrapper(stream, encoding, "surrogateescape")
            pieces = iter(lambda: text.read(size).encode(errors="surrogateescape"), b"")
        else:
            pieces = iter(lambda: stream.read(size), b"")
        for piece in pieces:
            total += len(piece)
            if file.compressed:
                file.check_expansion(total)
            yield piece


def without_mark(encoding: str, head: bytes) -> str:
    """The encoding of the middle of a file that begins with `head`, where no byte-order mark tells it."""
    name = codecs.lookup(encoding).name
    if name not in ("utf-16", "utf-32"):
        return name
    return f"{name}-be" if head.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)) else f"{name}-le"


class _Stretch(io.RawIOBase):
    """The bytes of `stream` from the file's `start` to its `stop`."""

    def __init__(self, stream: Any, file: File) -> None:
        self.stream, self.left = stream, sys.maxsize if file.stop is None else file.stop - file.start
        if file.compressed:
            for done in range(0, file.start, _SAMPLE):
                stream.read(min(_SAMPLE, file.start - done))
        else:
            stream.seek(file.start)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self.stream.readinto(memoryview(buffer)[: self.left])
        self.left -= count
        return count


def _as_lines(records: Iterable[str], size: int) -> Iterator[bytes]:
    records = iter(records)
    while batch := list(islice(records, size // 400 + 1)):
        yield "\n".join([*batch, ""]).encode()


def _items(file: File, stream: io.TextIOWrapper) -> Iterator[str]:
    text, at, number, decoder = stream.read(LONGEST_LINE).lstrip()[1:], 0, 0, json.JSONDecoder()
    while True:
        if len(text) - at < LONGEST_LINE and (more := stream.read(2 * LONGEST_LINE)):
            text, at = text[at:] + more, 0
        if between := _BETWEEN_ITEMS.match(text, at):
            at = between.end()
        if text.startswith("]", at) and not text[at + 1 :].strip():
            return
        number += 1
        try:
            start, at = at, decoder.raw_decode(text, at)[1]
        except (ValueError, RecursionError):
            raise file.unreadable(
                "the JSON array is broken, cut short or too deeply nested there. "
                "Export it again, or as JSON Lines.",
                f"record {number}",
            ) from None
        yield text[start:at].replace("\n", " ")
