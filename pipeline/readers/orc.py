"""ORC: only the wanted columns, a stripe at a time."""

import io
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyarrow as pa

from ...transforms.check import arrow_types
from .files import File
from .parquet import flat, paths_of_schema, seekable, spans_of

_BATCH_ROWS = 1 << 19
_LONGEST_FOOTER = 1 << 23


class Stripe(NamedTuple):
    rows: int
    footer_start: int
    footer_size: int


def describe(file: File) -> tuple[list[str], list[tuple[int, int, int]]]:
    """The columns, and spans of stripes as first stripe, number of stripes and first row."""
    with _opened(file) as (orc, _):
        sizes = [stripe.rows for stripe in stripes_of(orc)]
        return paths_of_schema(orc.schema), spans_of(sizes, whole=file.compressed)


def read(
    file: File, span: tuple[int, int, int], columns: Sequence[str], rows: int | None = None
) -> Iterator[pa.Table]:
    """The `columns` of a span, `rows` at a time."""
    first, count, _ = span
    with _opened(file) as (orc, stream):
        stripes = stripes_of(orc)
        fields = [field.name for field in orc.schema if {*paths_of_schema([field])} & {*columns}]
        for number in range(first, first + count):
            table = pa.table(orc.read_stripe(number, fields))
            # Spark's times are instants, which ORC keeps by the writer's clock. Hive's have no zone.
            if b"org.apache.spark.version" in orc.metadata:
                zone = _writers_zone(orc, stream, stripes[number])
                table = pa.table([arrow_types.in_zone(each, zone) for each in table], table.column_names)
            for batch in flat(table).to_batches(rows or _BATCH_ROWS):
                yield pa.table(batch)


@contextmanager
def _opened(file: File) -> Iterator[tuple[Any, Any]]:
    from pyarrow.orc import ORCFile

    with seekable(file) as stream:
        try:
            yield ORCFile(stream), stream
        except pa.ArrowException as error:
            raise OSError(error) from None


def stripes_of(orc: Any) -> list[Stripe]:
    """Arrow does not give these, so they are read from the file's footer by the format's field numbers."""
    (footer,) = _fields(orc.reader.serialized_file_tail())[2]
    stripes = []
    for stripe in map(_fields, _fields(footer).get(3, [])):
        offset, index_size, data_size, footer_size, rows = (stripe.get(at, [0])[0] for at in range(1, 6))
        stripes.append(Stripe(rows, offset + index_size + data_size, footer_size))
    return stripes


def _writers_zone(orc: Any, stream: Any, stripe: Stripe) -> str:
    stream.seek(stripe.footer_start)
    footer = stream.read(stripe.footer_size)
    if orc.compression != "UNCOMPRESSED":
        chunks = io.BytesIO(footer)
        footer = b""
        while header := int.from_bytes(chunks.read(3), "little"):
            chunk = chunks.read(header >> 1)
            footer += chunk if header & 1 else _unpacked(chunk, orc.compression)
    return _fields(footer).get(3, [b"UTC"])[0].decode()


def _unpacked(chunk: bytes, compression: str) -> bytes:
    import cramjam
    import lz4.block

    if compression == "ZLIB":
        return zlib.decompress(chunk, -zlib.MAX_WBITS)
    if compression == "SNAPPY":
        return bytes(cramjam.snappy.decompress_raw(chunk))
    if compression == "ZSTD":
        return bytes(cramjam.zstd.decompress(chunk))
    return lz4.block.decompress(chunk, _LONGEST_FOOTER)


def _fields(message: bytes) -> dict[int, list[Any]]:
    """The values of a Protocol Buffers message, by field number."""
    from google.protobuf.empty_pb2 import Empty
    from google.protobuf.unknown_fields import UnknownFieldSet

    fields: dict[int, list[Any]] = {}
    for field in UnknownFieldSet(Empty.FromString(message)):
        fields.setdefault(field.field_number, []).append(field.data)
    return fields
