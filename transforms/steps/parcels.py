"""Tables as bytes, in an explicit, versioned encoding.

Beam only ever sees bytes, so nothing depends on pickle or on where a class lives.
"""

import errno
import json
import os
import struct
import uuid
from collections.abc import Iterable, Sequence
from typing import Any

import pyarrow as pa

from ..errors import UserError
from ..tables.columns import Tables, concat

VERSION = 2  # 1 had no layers and no fragments, and reads as it is
_INLINE = 1 << 16  # smaller tables are not worth a file
_BUFFER = 1 << 20  # the kernel takes one large write in far less time than a write for each column

# Encoded tables, or the path of a local file that holds them.
Parcel = bytes | str


def frame(header: dict[str, Any], parcels: Sequence[Parcel]) -> bytes:
    sizes = [parcel if isinstance(parcel, str) else len(parcel) for parcel in parcels]
    return b"".join([_head(header | {"sizes": sizes}), *(p for p in parcels if not isinstance(p, str))])


def unframe(data: bytes) -> tuple[dict[str, Any], list[Parcel]]:
    source = pa.BufferReader(data)
    header = read_head(source)
    return header, [size if isinstance(size, str) else source.read(size) for size in header["sizes"]]


def write_tables(tables: Tables, sink: Any, *, packed: bool = False, **header: Any) -> None:
    """Tables that are not `packed` can be read without a copy."""
    sink.write(_head({"tables": list(tables), **header}))
    options = pa.ipc.IpcWriteOptions(compression="lz4" if packed else None, use_threads=False)
    for table in tables.values():
        with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
            writer.write_table(table)


def read_tables(data: bytes | pa.Buffer) -> tuple[dict[str, Any], Tables]:
    source, options = pa.BufferReader(data), pa.ipc.IpcReadOptions(use_threads=False)
    header = read_head(source)
    return header, {name: pa.ipc.open_stream(source, options=options).read_all() for name in header["tables"]}


def wrap(tables: Tables, spill: str | None) -> Parcel:
    """Large tables go to the `spill` folder. Without one they are packed, as a runner copies them often."""
    is_large = sum(table.nbytes for table in tables.values()) > _INLINE
    if not (spill and is_large):
        return encode(tables, packed=is_large)
    path = os.path.join(spill, uuid.uuid4().hex)
    try:
        with pa.BufferedOutputStream(pa.OSFile(path, "wb"), _BUFFER) as file:
            write_tables(tables, file)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise UserError(
            f"{os.path.dirname(spill)}: the disk is full. A run keeps about 40 bytes an event there while it "
            "works. Free some space, or name another folder in TMPDIR (with saved state, in --state)."
        ) from None
    return path


def encode(tables: Tables, *, packed: bool = False) -> bytes:
    buffer = pa.BufferOutputStream()
    write_tables(tables, buffer, packed=packed)
    return buffer.getvalue().to_pybytes()


def unwrap(parcel: Parcel) -> Tables:
    """Opens a parcel. A spilled one can be opened only once."""
    if not isinstance(parcel, str):
        return read_tables(parcel)[1]
    with pa.OSFile(parcel) as file:
        data = file.read_buffer()
    os.remove(parcel)
    return read_tables(data)[1]


def unwrap_all(parcels: Iterable[Parcel]) -> Tables:
    opened = [unwrap(parcel) for parcel in parcels]
    names = dict.fromkeys(name for tables in opened for name in tables)
    return {name: concat(tables.get(name) for tables in opened) for name in names}


def _head(header: dict[str, Any]) -> bytes:
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)  # Arrow's buffers must stay aligned
    return struct.pack("<II", VERSION, len(text)) + text


def read_head(source: pa.BufferReader) -> dict[str, Any]:
    version, size = struct.unpack("<II", source.read(8))
    if not 1 <= version <= VERSION:
        raise UserError(
            f"The saved state has format {version}, and this release reads {VERSION}. Upgrade it."
        )
    return json.loads(source.read(size))
