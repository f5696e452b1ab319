"""Reads a column of any Arrow type as text, numbers or times. A cell that cannot be read is marked."""

from unicodedata import normalize

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...stats.arrays import Bools, Floats, Ints
from ..plan import Input
from ..tables.columns import Names, view
from ..tables.instants import SECOND, YEAR_ONE
from ..tables.kernels import pc
from . import amounts, json_text, times
from .arrow_types import plain

_YEAR_10000 = 253_402_300_800 * SECOND
_SAMPLE = 200


def is_text(kind: pa.DataType) -> bool:
    """Whether a column of this usual type holds strings, with a dictionary or without."""
    return (kind.value_type if pa.types.is_dictionary(kind) else kind) == pa.string()


def text(column: pa.Array, settings: Input) -> pa.Array:
    """Trimmed text, with "" for a missing cell. The number 7.0 reads as "7", and a list or record as JSON."""
    column = plain(column)
    if pa.types.is_nested(column.type):
        column = json_text.dumped(column)
    if pa.types.is_floating(column.type):
        values = view(column.cast(pa.float64()))
        whole = (values == np.floor(values)) & (np.abs(values) <= 2**53)
        digits = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(pa.string())
        column = pc.if_else(whole, digits, pa.array(values, mask=np.isnan(values)).cast(pa.string()))
    if pa.types.is_decimal(column.type):
        column = pc.replace_substring_regex(column.cast(pa.string()), r"\.0*$", "")
    if column.type == pa.binary(16):
        column = _uuids(column)
    column = column.cast(pa.string())
    column = column.fill_null("") if column.null_count else column
    octets = np.frombuffer(column.buffers()[2] or b"", np.int8)
    lowest = octets.min(initial=127)
    if lowest <= 0:  # exports of fixed width pad with zero bytes
        column = pc.utf8_rtrim(column, "\0")
    if lowest < 0:
        # An accent may be written in two ways. Arrow can take letters apart, but not put them together.
        column = pc.utf8_normalize(pc.utf8_trim_whitespace(column), "NFD")
    elif lowest <= ord(" "):
        column = pc.ascii_trim_whitespace(column)
    if settings.missing:
        column = pc.if_else(
            pc.is_in(column, pa.array([normalize("NFD", each) for each in settings.missing])), "", column
        )
    return column


def _uuids(column: pa.Array) -> pa.Array:
    """Sixteen bytes in their usual text form, so that they match the same ids in a text file."""
    octets = np.frombuffer(column.buffers()[1] or b"", np.uint8)[16 * column.offset :][: 16 * len(column)]
    digits = np.frombuffer(octets.tobytes().hex().encode(), np.uint8).reshape(-1, 32)
    dashed = np.ascontiguousarray(np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1))
    texts = pa.Array.from_buffers(pa.binary(36), len(column), [None, pa.py_buffer(dashed)])
    return pc.if_else(column.is_valid(), texts.cast(pa.binary()), None)


def names(column: pa.Array, settings: Input) -> Names:
    """The column's `text` as codes into a vocabulary."""
    if not pa.types.is_dictionary(column.type):
        column = plain(column)
        simple = not (pa.types.is_null(column.type) or pa.types.is_nested(column.type))
        column = (column if simple else text(column, settings)).dictionary_encode()
    vocabulary = [*text(column.dictionary, settings).to_pylist(), ""]
    codes = _filled(column.indices.cast(pa.int32()), len(vocabulary) - 1)
    return Names(codes, vocabulary).rename(lambda name: normalize("NFC", name))


def _filled(codes: pa.Array, filler: int) -> NDArray[np.int32]:
    """Without a branch for each row, which makes it three times as quick as Arrow's `fill_null`."""
    if not codes.null_count:
        return view(codes)
    filled = np.frombuffer(codes.buffers()[1], np.int32, len(codes), 4 * codes.offset) - np.int32(filler)
    bits = np.unpackbits(np.frombuffer(codes.buffers()[0], np.uint8), bitorder="little")
    filled *= bits[codes.offset :][: len(codes)]
    filled += filler
    return filled


def number(column: pa.Array, settings: Input) -> tuple[Floats, Bools]:
    """The values, NaN where a cell is empty, and which cells hold no finite number.

    A number may have a currency sign, grouped thousands, or an accountant's brackets. NaN is empty,
    and so are the words that databases write for a null.
    """
    column = plain(column)
    if _is_numeric(column.type):
        values = view(column.cast(pa.float64(), safe=False))
        return values, np.isinf(values)
    # Most rows of a log have no value.
    rows = np.flatnonzero(view(column.is_valid()))
    values, bad = np.full(len(column), np.nan), np.zeros(len(column), bool)
    if len(rows):
        cells = text(column.take(rows) if column.null_count else column, settings)
        point = "." if pa.types.is_decimal(column.type) else settings.decimal
        values[rows], bad[rows] = amounts.parse(cells, point)
    return values, bad


def _is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)


def currencies(column: pa.Array) -> set[str]:
    """The currencies that the column's numbers name, each by its sign if it has one, else by its code."""
    if _is_numeric(column.type) or pa.types.is_decimal(column.type) or pa.types.is_nested(column.type):
        return set()
    return amounts.currencies(text(column.drop_null() if column.type == pa.string() else column, Input()))


def time(column: pa.Array, settings: Input) -> tuple[Ints, Bools]:
    """Microseconds since the epoch, and which cells hold no time."""
    column, parsed = plain(column), None
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        parsed = times.in_utc(column, settings)
    elif pa.types.is_integer(column.type) and not (settings.timestamp_format or settings.missing):
        parsed = times.from_integers(column)
    if parsed is None:
        parsed = times.from_text(text(column, settings), settings)
    parsed = parsed.cast(pa.int64())
    values = view(parsed.fill_null(_YEAR_10000) if parsed.null_count else parsed)
    return values, (values < YEAR_ONE) | (values >= _YEAR_10000)


def time_forms(column: pa.Array, settings: Input) -> set[str]:
    """The forms that a sample of the column's times have.

    They are "date" (a date alone), "local" (a time without an offset) and "zoned" (a time with one,
    or a count since 1970).
    """
    if column.null_count == len(column):
        return set()
    if pa.types.is_timestamp(column.type):
        return {"zoned" if column.type.tz else "local"}
    if pa.types.is_date(column.type):
        return {"date"}
    cells = text(plain(column).take(np.arange(0, len(column), len(column) // _SAMPLE + 1)), settings)
    cells = cells.filter(pc.not_equal(cells, ""))
    return times.forms_of(cells, settings) if len(cells) else set()
