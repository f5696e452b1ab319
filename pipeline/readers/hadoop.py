"""The two packings of Hadoop's own that Spark and Hive write text in, as streams."""

import io
import zlib
from collections.abc import Iterator
from typing import Any

_STEP = 1 << 16
_LARGEST_BLOCK = 1 << 26


def is_snappy(head: bytes) -> bool:
    """The format has no mark, but it gives its first block's length twice: in four bytes, and as a varint."""
    length = int.from_bytes(head[:4])
    varint = 0
    for place, octet in enumerate(head[8:12]):
        varint |= (octet & 0x7F) << 7 * place
        if octet < 0x80:
            break
    packed = int.from_bytes(head[4:8])
    # A long block is packed in several chunks.
    agree = varint == length or _STEP // 2 < varint < length
    return agree and 0 < length < _LARGEST_BLOCK and 0 < packed < 2 * varint + 32 and head[9:11] != b"\0\0"


def open_snappy(stream: Any) -> io.RawIOBase:
    return _Chunks(_snappy_chunks(stream))


def open_deflate(stream: Any) -> io.RawIOBase:
    return _Chunks(_deflate_chunks(stream))


def _snappy_chunks(stream: Any) -> Iterator[bytes]:
    import cramjam

    while header := stream.read(4):
        left = int.from_bytes(header)
        while left > 0:
            packed = stream.read(min(int.from_bytes(stream.read(4)), _LARGEST_BLOCK))
            try:
                if not 0 < cramjam.snappy.decompress_raw_len(packed) <= min(left, _LARGEST_BLOCK):
                    raise OSError("a block of Snappy has the wrong length")
                chunk = bytes(cramjam.snappy.decompress_raw(packed))
            except cramjam.DecompressionError as error:
                raise OSError(error) from None
            left -= len(chunk)
            yield chunk


def _deflate_chunks(stream: Any) -> Iterator[bytes]:
    packed = stream.read(_STEP)
    while packed:  # streams may follow one another
        unpacker = zlib.decompressobj()
        while not unpacker.eof:
            chunk = unpacker.decompress(packed, _STEP)
            if not (chunk or packed):
                raise EOFError("it ends in the middle of a block")
            yield chunk
            packed = unpacker.unconsumed_tail or (b"" if unpacker.eof else stream.read(_STEP))
        packed = unpacker.unused_data or stream.read(_STEP)


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count] = self._rest[:count]
        self._rest = self._rest[count:]
        return count
