"""A 64-bit hash of text that is the same in every process and release.

It stands for ids in saved state, so it must never change. Python's hash is salted, and Arrow and
NumPy offer none that works on a whole column.
"""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Hashes = NDArray[np.uint64]

_CHUNK = 1 << 15  # rows whose temporaries fit in the processor's cache
_MASKS = np.array([(1 << 8 * size) - 1 for size in range(9)], np.uint64)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def mix(words: Hashes) -> Hashes:
    """The SplitMix64 finaliser: a bijection in which every bit affects every other."""
    words = words ^ (words >> np.uint64(30))
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


def pair(first: Hashes, second: Hashes) -> Hashes:
    """One hash for two, in order."""
    return mix(first * _GOLDEN + second)


def unpair(paired: Hashes, second: Hashes) -> Hashes:
    """The first of the two that `pair` was given."""
    words = paired ^ (paired >> np.uint64(31)) ^ (paired >> np.uint64(62))
    words *= np.uint64(pow(0x94D049BB133111EB, -1, 2**64))
    words ^= (words >> np.uint64(27)) ^ (words >> np.uint64(54))
    words *= np.uint64(pow(0xBF58476D1CE4E5B9, -1, 2**64))
    words ^= (words >> np.uint64(30)) ^ (words >> np.uint64(60))
    return (words - second) * np.uint64(pow(int(_GOLDEN), -1, 2**64))


def hash_text(text: pa.Array | pa.ChunkedArray) -> Hashes:
    """The hash of each string's UTF-8 bytes. An empty string, or a null, gives 0."""
    if isinstance(text, pa.ChunkedArray):
        return np.concatenate([np.empty(0, np.uint64), *map(hash_text, text.chunks)])
    if pa.types.is_dictionary(text.type):
        known = np.append(hash_text(text.dictionary), np.uint64(0))
        codes = text.indices.cast(pa.int32())
        return known.take((codes.fill_null(-1) if codes.null_count else codes).to_numpy())
    if text.null_count:
        text = text.fill_null("")
    if text.type != pa.string():
        text = text.cast(pa.string())
    out = np.zeros(len(text), np.uint64)
    _, offset_buffer, data = text.buffers()
    if not len(text) or data is None:
        return out
    offsets = np.frombuffer(offset_buffer, np.int32)[text.offset : text.offset + len(text) + 1]
    for start in range(0, len(text), _CHUNK):
        out[start : start + _CHUNK] = _hash(
            np.frombuffer(data, np.uint8), offsets[start : start + _CHUNK + 1]
        )
    return out


def _hash(data: NDArray[np.uint8], offsets: NDArray[np.int32]) -> Hashes:
    padded = np.concatenate([data[offsets[0] : offsets[-1]], np.zeros(8, np.uint8)])
    left = offsets[1:] - offsets[:-1]
    width, count = int(left.max()), int(np.count_nonzero(left))
    if width * count == offsets[-1] - offsets[0]:
        # Ids of one width, the usual case, lie at a fixed stride and need no gathering.
        hashes = mix(np.array([width], np.uint64) * _GOLDEN)
        for start in range(0, width, 8):
            words = np.ndarray(count, "<u8", padded, start, (width,))
            hashes = mix(hashes ^ (words if width - start >= 8 else words & _MASKS[width - start]))
        if count == len(left):
            return hashes
        out = np.zeros(len(left), np.uint64)
        out[np.flatnonzero(left > 0)] = hashes
        return out
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    at, left = (offsets[:-1] - offsets[0]).astype(np.int64), left.astype(np.int64)
    out = mix(mix(left.astype(np.uint64) * _GOLDEN) ^ (words[at] & _MASKS[np.minimum(left, 8)]))
    rows = np.arange(len(out))
    while (more := left > 8).any():
        if not more.all():
            rows, at, left = rows[more], at[more], left[more]
        at, left = at + 8, left - 8
        out[rows] = mix(out[rows] ^ (words[at] & _MASKS[np.minimum(left, 8)]))
    return out
