"""Tells a file's packing and format from its first bytes."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from . import hadoop

HEAD = 1 << 16
FORMATS = ("parquet", "orc", "avro", "csv", "json", "xlsx")

_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": lambda raw: gzip.GzipFile(fileobj=raw, mode="rb"),
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda raw: pa.CompressedInputStream(raw, "zstd"),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.BZ2File,
    rb"\xfd7zXZ\0": lzma.LZMAFile,
    rb"\x04\x22\x4d\x18": lambda raw: pa.CompressedInputStream(raw, "lz4"),
    rb"\x78[\x9c\xda]|\x78[\x01\x5e](?![ -~\t\x01]{6})": hadoop.open_deflate,
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_DELIMITER = re.compile("[,;\t|\x01]")
_ENDINGS = {
    "parquet": (".parquet", ".pq"),
    "orc": (".orc",),
    "csv": (".csv", ".tsv"),
    "avro": (".avro",),
    "json": (".jsonl", ".ndjson", ".json"),
}

DOCUMENTS = {
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)": "a web page",
    rb"\{\\rtf": "a word processor's document",
}
DATABASE_SCHEMES = {"a SQLite database": "sqlite", "a DuckDB database": "duckdb"}
_UNREAD = {
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file",
    rb"SQLite format 3": "a SQLite database",
    rb"(?s).{8}DUCK.\0": "a DuckDB database",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    rb"(?s).{257}ustar(\0|  \0)": "a tar archive",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive",
    rb"\xff\x06\0\0sNaPpY|\x82SNAPPY": "packed with Snappy",
    rb"version https://git-lfs": "a Git LFS pointer, not the file itself",
    rb"(\xef\xbb\xbf)?\s*<\?xml": "XML",
    rb"PK\x03\x04": "a zip inside another packed file",
}


def is_zip(head: bytes) -> bool:
    return head.startswith(_ZIP)


def unpacked(stream: Any) -> Any:
    """`stream`, which must be able to `peek`, through any layers of compression; itself if it has none."""
    for _ in range(3):
        head = stream.peek(16)
        unpacker = next((each for magic, each in _UNPACKERS.items() if re.match(magic, head)), None)
        if not unpacker and hadoop.is_snappy(head):
            unpacker = hadoop.open_snappy
        if not unpacker:
            break
        stream = io.BufferedReader(unpacker(stream), HEAD)
    return stream


def without_packing(name: str) -> str:
    """The name in lower case, less an ending such as .gz."""
    return re.sub(r"(\.(gz|gzip|zst|zstd|bz2|xz|lz4|snappy|deflate))+$", "", name.lower())


def named_packed(name: str) -> bool:
    """Whether the name has an ending such as .gz."""
    return without_packing(name) != name.lower()


def named_format(name: str) -> str | None:
    """The format that the name's ending suggests."""
    return next((form for form, endings in _ENDINGS.items() if without_packing(name).endswith(endings)), None)


def kind_of(head: bytes, name: str, *, packed: bool) -> str:
    """One of FORMATS, or else a phrase for what the unpacked bytes seem to be.

    The `name`, and whether the bytes were `packed`, count only where the content leaves a doubt.
    """
    named = named_format(name)
    if head.startswith(b"PAR1") and not head[4:5].isalnum():
        return "parquet"
    if re.match(rb"(?s)ORC.{0,12}[\0\x02-\x08]", head):
        return "orc"
    if head.startswith(b"Obj\x01"):
        return "avro"
    for magic, phrase in (DOCUMENTS | _UNREAD).items():
        if re.match(magic, head):
            return phrase
    wide = head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"))
    text = _punctuation(head)
    if not wide and len(re.findall(r"[\x02-\x08\x0e-\x19]", text[:4096])) > 2 + len(text[:4096]) // 50:
        return f"damaged {named}" if named else "binary data of no known kind"
    lines = [line.strip() for line in re.split("[\r\n]+", text, maxsplit=20)[:20] if line.strip()]
    objects = sum(line.startswith("{") and line.endswith("}") for line in lines)
    if re.match(r'\[\s*(\{\s*["}]|\]\s*$)|\{\s*"[^"\n]*"\s*:', text) or objects > len(lines) / 2:
        return "json"
    delimited = bool(_DELIMITER.search(lines[0] if lines else ""))
    if named == "json" and (text.startswith(("{", "[")) or objects or not delimited):
        return "json"
    if named in ("parquet", "orc", "avro") and not delimited:
        return f"damaged {named}"
    promises_more = named_packed(name) or name.lower().endswith((".zip", ".xlsx"))
    if promises_more and not packed and not _DELIMITER.search(text):
        return "plain text without columns, from which one cannot tell the format"
    return "csv"


def is_array(head: bytes) -> bool:
    """Whether JSON that begins so is one array, rather than lines."""
    return _punctuation(head).startswith("[")


def _punctuation(head: bytes) -> str:
    """Without its zeros and its mark, UTF-16 or UTF-32 shows the same punctuation as UTF-8."""
    return head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").decode("latin-1")
