"""Arrow has several types for the same values. The checks are written for one of each, the usual one."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from ..tables.columns import view, whole
from ..tables.kernels import pc

_USUAL = {
    pa.large_string(): pa.string(),
    pa.string_view(): pa.string(),
    pa.large_binary(): pa.binary(),
    pa.binary_view(): pa.binary(),
    pa.float16(): pa.float32(),
}
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)
_NAMES = pa.dictionary(pa.int32(), pa.string())


def plain(column: pa.Array) -> pa.Array:
    """The same values in the usual types, and without any dictionary or other encoding, at every depth."""
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    if pa.types.is_run_end_encoded(column.type):
        rows = np.arange(column.offset, column.offset + len(column))
        return plain(column.values).take(np.searchsorted(view(column.run_ends), rows, "right"))
    if isinstance(column.type, pa.Bool8Type):
        return pc.not_equal(column.storage, 0)
    if isinstance(column, pa.ExtensionArray):
        return plain(column.storage)
    if pa.types.is_nested(column.type):
        return column if _is_plain(column.type) else rebuilt(column, plain)
    if pa.types.is_decimal(column.type) and column.type.bit_width < 128:
        return column.cast(pa.decimal128(column.type.precision, column.type.scale))
    return column.cast(_USUAL[column.type]) if column.type in _USUAL else column


def usual(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """As `plain`, but text keeps its dictionary, by which names are read more quickly."""
    if column.type == _NAMES or _is_plain(column.type):
        return column
    chunks = column.chunks or [pa.nulls(0, column.type)]
    value_type = column.type.value_type if pa.types.is_dictionary(column.type) else None
    if value_type in (pa.string(), pa.large_string(), pa.string_view()):
        return pa.chunked_array(
            pa.DictionaryArray.from_arrays(chunk.indices.cast(pa.int32()), plain(chunk.dictionary))
            for chunk in chunks
        )
    return pa.chunked_array(map(plain, chunks))


def usual_table(table: pa.Table) -> pa.Table:
    """`table` with each column made `usual`."""
    return pa.table(list(map(usual, table.columns)), table.column_names) if table.num_columns else table


def in_zone(column: pa.ChunkedArray, zone: str) -> pa.ChunkedArray:
    """`column` with its times that have no zone, at any depth, taken as the clock's in `zone`."""

    def zoned(values: pa.Array) -> pa.Array:
        if pa.types.is_timestamp(values.type) and not values.type.tz:
            if zone in ("UTC", "GMT", "Etc/UTC"):
                return values.cast(pa.timestamp(values.type.unit, "UTC"))
            instants = pc.assume_timezone(values, zone, ambiguous="earliest", nonexistent="latest")
            return instants.cast(pa.timestamp(values.type.unit, "UTC"))
        return rebuilt(values, zoned) if pa.types.is_nested(values.type) else values

    return pa.chunked_array([zoned(whole(column))]) if "timestamp" in str(column.type) else column


def _is_plain(kind: pa.DataType) -> bool:
    if pa.types.is_struct(kind) or pa.types.is_list(kind) or pa.types.is_map(kind):
        return all(_is_plain(kind.field(at).type) for at in range(kind.num_fields))
    encoded = isinstance(kind, (*_LISTS, pa.DictionaryType, pa.RunEndEncodedType, pa.BaseExtensionType))
    return not (encoded or kind in _USUAL or (pa.types.is_decimal(kind) and kind.bit_width < 128))


def rebuilt(column: pa.Array, change: Callable[[pa.Array], pa.Array], *, keys: bool = True) -> pa.Array:
    """A struct, a map or any kind of list, with `change` applied to its values, and perhaps its `keys`."""
    mask = column.is_null() if column.null_count else None
    if pa.types.is_struct(column.type):
        fields = [change(column.field(at)) for at in range(column.type.num_fields)]
        return pa.StructArray.from_arrays(fields, column.type.names, mask=mask) if fields else column
    if pa.types.is_map(column.type):
        offsets = pa.array(view(column.offsets))  # a copy, since Arrow takes no mask with a slice
        new_keys = change(column.keys) if keys else column.keys
        return pa.MapArray.from_arrays(offsets, new_keys, change(column.items), mask=mask)
    if not isinstance(column.type, _LISTS):
        return column
    lengths = view(pc.list_value_length(column).fill_null(0))
    offsets = pa.array(np.append(0, np.cumsum(lengths)), pa.int32())
    return pa.ListArray.from_arrays(offsets, change(column.flatten()), mask=mask)
