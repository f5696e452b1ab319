"""Any text file, JSON array or Avro file, as chunks of UTF-8 lines that end in line feeds."""

import codecs
import io
import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from ...transforms.errors import UserError
from .files import File

LONGEST_LINE = 1 << 22
MOST_EXPANSION = 200  # real logs shrink by up to about 50 times
_FREE_BYTES = 1 << 26
_SAMPLE = 1 << 20
_BETWEEN_ITEMS = re.compile(r"\s*,?\s*")


def detect(file: File, declared: str | None) -> tuple[str | None, str]:
    """The file's encoding, or None if its bytes can be used as they are, and the start of its text."""
    with file.open() as stream:
        head = stream.read(_SAMPLE)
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
    total = 0
    with file.open() as stream:
        if form == "avro":
            pieces = _as_lines(_avro(file, stream))
        elif form == "array":
            pieces = _as_lines(_items(file, io.TextIOWrapper(stream, encoding or "utf-8-sig")))
        elif encoding:
            # Bytes that do not decode stay broken, so that only their own row is rejected.
            text = io.TextIOWrapper(stream, encoding, "surrogateescape")
            pieces = iter(lambda: text.read(size).encode(errors="surrogateescape"), b"")
        else:
            pieces = iter(lambda: stream.read(size), b"")
        for piece in pieces:
            total += len(piece)
            if file.compressed and total > max(_FREE_BYTES, MOST_EXPANSION * file.size):
                raise UserError(
                    f"{file.path}: expands over {MOST_EXPANSION} times. If it is a real log, unpack it first."
                )
            yield piece


def _as_lines(records: Iterable[str]) -> Iterator[bytes]:
    records = iter(records)
    while batch := list(islice(records, 50_000)):
        yield "\n".join([*batch, ""]).encode()


def _avro(file: File, stream: Any) -> Iterator[str]:
    import fastavro

    try:
        for record in fastavro.reader(stream):
            yield json.dumps(record, default=str)
    except (ValueError, IndexError, StopIteration) as error:
        raise OSError(error) from None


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
            raise UserError(
                f"{file.path}, record {number}: the JSON array is broken, cut short or too "
                f"deeply nested there. "
                "Export it again, or as JSON Lines."
            ) from None
        yield text[start:at].replace("\n", " ")
