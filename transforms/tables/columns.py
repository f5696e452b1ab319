"""Between Arrow tables and NumPy arrays: names as codes, grouping and lookups."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...stats.arrays import Bools, Ints
from ...stats.moments import Moments, is_column
from ...stats.runs import Runs, sort_order
from .kernels import pc

Tables = dict[str, pa.Table]
_FEW = 3


@dataclass(frozen=True)
class Names:
    """A column of names as codes into a vocabulary."""

    codes: NDArray[np.integer]
    vocabulary: list[str]

    @classmethod
    def of(cls, table: pa.Table, column: str) -> Self:
        """A row from a batch that lacked the column has the name ""."""
        array = whole(table[column])
        vocabulary = array.dictionary.to_pylist()
        if not array.null_count:
            return cls(view(array.indices), vocabulary)
        return cls(view(array.indices.fill_null(len(vocabulary))), [*vocabulary, ""]).rename(str)

    @classmethod
    def repeat(cls, name: str, count: int) -> Self:
        return cls(np.zeros(count, np.int32), [name])

    def __getitem__(self, rows: NDArray | slice) -> Self:
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # indexing by a mask is slow
        if isinstance(rows, np.ndarray) and len(self.vocabulary) < 128 and 2 * len(rows) > len(self.codes):
            # As bytes, the codes fit in the processor's cache.
            return type(self)(self.codes.astype(np.int8)[rows].astype(self.codes.dtype), self.vocabulary)
        return type(self)(self.codes[rows], self.vocabulary)

    def name(self, row: int | np.integer) -> str:
        return self.vocabulary[self.codes[row]]

    def equals(self, name: str) -> Bools:
        return self.codes == (self.vocabulary.index(name) if name in self.vocabulary else -1)

    def map(self, function: Callable[[str], Any], dtype: type) -> NDArray:
        """`function` of each row's name, called once for each distinct name."""
        values = np.array([function(name) for name in self.vocabulary], dtype)
        if values.dtype == bool and len(picked := np.flatnonzero(values)) <= _FEW:
            # Comparing codes is several times quicker than looking them up.
            return reduce(
                np.logical_or,
                (self.codes == code for code in picked.tolist()),
                np.zeros(len(self.codes), bool),
            )
        return values.take(self.codes, axis=0)

    def rename(self, function: Callable[[str], str]) -> Self:
        renamed = [function(name) for name in self.vocabulary]
        codes = {name: code for code, name in enumerate(dict.fromkeys(renamed))}
        if len(codes) == len(renamed):
            return type(self)(self.codes, renamed)
        return type(self)(np.array([codes[name] for name in renamed], np.int32)[self.codes], list(codes))

    def where(self, keep: Bools, other: "str | Names") -> Self:
        """These names in the rows to `keep`, and `other` in the rest."""
        other = Names(np.zeros(1, np.int32), [other]) if isinstance(other, str) else other
        codes = {name: code for code, name in enumerate(dict.fromkeys([*self.vocabulary, *other.vocabulary]))}
        return type(self)(np.where(keep, self.codes, other.map(codes.__getitem__, np.int32)), list(codes))

    def ranks(self) -> Ints:
        """Codes that sort as the names do."""
        rank = {name: at for at, name in enumerate(sorted(self.vocabulary))}
        return self.map(rank.__getitem__, np.int64)

    def counts(self) -> dict[str, int]:
        counts = self._counts().tolist()
        return {name: count for name, count in zip(self.vocabulary, counts, strict=True) if count}

    def compact(self) -> Self:
        """The same column without the names that no row uses."""
        used = self._counts() > 0
        if used.all():
            return self
        moves = (used[1:] > used[:-1]).any()  # mostly only the last name, "", is unused
        codes = (np.cumsum(used, dtype=np.int32) - 1)[self.codes] if moves else self.codes
        return type(self)(codes, [self.vocabulary[at] for at in np.flatnonzero(used)])

    def _counts(self) -> Ints:
        if len(self.vocabulary) > 2 * _FEW:
            return np.bincount(self.codes, minlength=len(self.vocabulary))
        return np.array(
            [np.count_nonzero(self.codes == code) for code in range(len(self.vocabulary))], np.int64
        )

    def arrow(self) -> pa.DictionaryArray:
        indices = pa.array(self.codes.astype(np.int32, copy=False))
        return pa.DictionaryArray.from_arrays(indices, pa.array(self.vocabulary, pa.string()), safe=False)


def whole(column: pa.ChunkedArray) -> pa.Array:
    """Arrow's `combine_chunks` copies even a single chunk."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def view(array: pa.Array) -> NDArray:
    return array.to_numpy(zero_copy_only=False)


def numbers(table: pa.Table, column: str, missing: float = np.nan) -> NDArray:
    """The column, with `missing` wherever a batch lacked it."""
    if column not in table.column_names:
        return np.full(len(table), missing)
    values = table[column]
    missing = bool(missing) if pa.types.is_boolean(values.type) else missing
    return (values.fill_null(missing) if values.null_count else values).to_numpy()


def table_of(columns: Mapping[str, NDArray | Names | pa.Array]) -> pa.Table:
    return pa.table({name: c.arrow() if isinstance(c, Names) else c for name, c in columns.items()})


def replaced(table: pa.Table, columns: Mapping[str, NDArray | Names | pa.Array]) -> pa.Table:
    """`table` with these columns, in place of any of the same name."""
    return table_of(dict(zip(table.column_names, table.columns, strict=True)) | dict(columns))


def concat(tables: Iterable[pa.Table | None]) -> pa.Table:
    """One contiguous table, in which each column of names has one vocabulary."""
    present = [table for table in tables if table is not None]
    return pa.concat_tables(present, promote_options="default").combine_chunks().replace_schema_metadata()


def select(table: pa.Table, rows: NDArray) -> pa.Table:
    """The rows picked by a mask or by indices."""
    if rows.dtype != bool:
        return table.take(rows)
    return table if rows.all() else pc.take(table, np.flatnonzero(rows), boundscheck=False)


def compact(table: pa.Table) -> pa.Table:
    """Drops unused names, so that state does not keep them for ever."""
    for at, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            table = table.set_column(at, field, Names.of(table, field.name).compact().arrow())
    return table


def moments_of(table: pa.Table) -> Moments:
    return Moments.named({name: numbers(table, name, 0) for name in table.column_names if is_column(name)})


def pack(*keys: NDArray[np.integer]) -> Ints:
    """One integer for each row that sorts as the tuple of `keys` does."""
    packed, size = np.zeros(len(keys[0]), np.int64), 1
    for key in keys if len(packed) else ():
        low = int(key.min())
        span = int(key.max()) - low + 1
        if size * span >= 2**62:
            (packed, size), (key, span), low = _rank(packed), _rank(key), 0
        if size > 1:
            packed *= span
        packed += key - low if low else key
        size *= span
    return packed


def group(*keys: NDArray[np.integer]) -> tuple[Ints, Ints]:
    """Numbers the distinct tuples of `keys` in order. Gives each row's number, and a row of each group."""
    packed = pack(*keys)
    span = int(packed.max(initial=0)) + 1
    if span <= 8 * len(packed):
        used = np.zeros(span, bool)
        used[packed] = True
        ranks = np.cumsum(used) - 1
        numbered, count = ranks[packed], int(ranks[-1]) + 1
    else:
        numbered, count = _rank(packed)
    examples = np.empty(count, np.int64)
    examples[numbered] = np.arange(len(numbered))
    return numbered, examples


def distinct(keys: NDArray) -> NDArray:
    """The distinct `keys` in order. For hashes, `np.unique` takes many times as long."""
    keys = np.sort(keys)
    return keys[Runs.of(keys).starts]


def _rank(key: NDArray) -> tuple[Ints, int]:
    values, ranks = np.unique(key, return_inverse=True)
    return ranks, len(values)


class History:
    """Finds the row of a series that was the latest at a given window."""

    def __init__(self, series: Ints, window: Ints) -> None:
        self._windows, rank = np.unique(window, return_inverse=True)
        self._stride = len(self._windows) + 1
        keys = series * self._stride + rank + 1
        self._order = sort_order(keys)
        self._keys = keys[self._order]

    def at(self, series: Ints, window: Ints) -> Ints:
        """The row for each pair, or -1 where the series had not begun."""
        base = series * self._stride
        found = (
            np.searchsorted(self._keys, base + np.searchsorted(self._windows, window, "right"), "right") - 1
        )
        return np.where((found >= 0) & (self._keys[found] > base), self._order[found], -1)


def rows_by(table: pa.Table, column: str) -> dict[str, Ints]:
    """The rows that have each name of the column."""
    names = Names.of(table, column)
    order = sort_order(pack(names.codes))
    return {names.name(rows[0]): rows for rows in np.split(order, Runs.of(names.codes[order]).starts)[1:]}
