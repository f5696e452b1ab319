"""Compares a table's time column with an instant in SQL, whatever form its times have.

The database compares only the *regular* cells, whose order is that of their times. The *odd* ones, such
as nulls, counts in another unit and text in another form, are always fetched, and stage 1 reads them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

import numpy as np
import pyarrow as pa

from ....stats.arrays import Ints
from ....transforms.check import cells
from ....transforms.plan import Input
from ....transforms.tables.instants import DAY, SECOND
from ....transforms.tables.kernels import pc
from ..table import Period
from .database import Syntax

# From 1980 to 2100, a count since 1970 tells its unit by its size, and every database has the time.
_FIRST, _LAST = 3652 * DAY, 47_482 * DAY
_NANOSECONDS = (10**9, 10**6, 10**3, 1)  # in a unit
_ISO_DATE = "____-__-__%"

Literals = Callable[[Ints], list[str]]


@dataclass(frozen=True)
class Clock:
    """`column` is quoted. `literals` gives, for each instant, the least cell that is not before it.

    Text is ordered only by its date, which its offset may put a day out.
    """

    column: str
    literals: Literals
    settings: Input  # by which its cells are read
    is_text: bool = False
    is_typed: bool = False  # the column's type is a time or a date

    @classmethod
    def of(cls, column: str, sample: pa.Array, syntax: Syntax, settings: Input) -> "Clock | None":
        """The clock of a column with these cells, if the database can compare them."""
        kind = cells.plain(sample).type
        if pa.types.is_date(kind) and syntax.date:
            return cls(column, partial(_dates, syntax.date, settings), settings, is_typed=True)
        if pa.types.is_timestamp(kind) and (form := syntax.zoned if kind.tz else syntax.local):
            settings = Input() if kind.tz else settings
            return cls(column, partial(_times, form, settings), settings, is_typed=True)
        if settings.timestamp_format or not len(sample):
            return None
        if pa.types.is_string(kind):
            is_iso = pc.all(pc.match_like(cells.plain(sample), _ISO_DATE)).as_py()
            return cls(column, partial(_dates, "'{}'", Input()), settings, is_text=True) if is_iso else None
        if pa.types.is_integer(kind) or pa.types.is_float64(kind) or pa.types.is_decimal(kind):
            middle = np.median(sample.cast(pa.float64(), safe=False))
            for unit in _NANOSECONDS:
                if _FIRST <= middle * unit / 1000 < _LAST:
                    return cls(column, partial(_counts, unit), settings)
        return None

    def before(self, instants: Sequence[int]) -> list[str]:
        """For each instant, the condition that a regular cell is earlier."""
        return [f"{self.column} < {each}" for each in self._cells(instants)]

    def between(self, start: int, end: int) -> str:
        """The condition for the regular cells from `start` and before `end`."""
        first, last = self._cells([start, end])
        within = f"{self.column} >= {first} AND {self.column} < {last}"
        return f"({within} AND {self.column} LIKE '{_ISO_DATE}')" if self.is_text else f"({within})"

    @property
    def odd(self) -> str:
        """The condition for the cells that are not regular."""
        first, last = self._cells([_FIRST, _LAST])
        odd = f"{self.column} IS NULL OR {self.column} < {first} OR {self.column} >= {last}"
        return f"({odd} OR {self.column} NOT LIKE '{_ISO_DATE}')" if self.is_text else f"({odd})"

    def widened(self, period: Period) -> Period:
        """The period in which the regular cells of these times lie. Rounding may move a time a little."""
        if self.is_text:
            return Period(period.start - 2 * DAY)  # a day without its leading zero sorts too late
        return Period(period.start - SECOND, period.end + SECOND)

    def _cells(self, instants: Sequence[int]) -> list[str]:
        return self.literals(np.array(instants, np.int64).clip(_FIRST, _LAST))


def _counts(unit: int, instants: Ints) -> list[str]:
    return [format(Decimal(instant * 1000) / unit, "f") for instant in instants.tolist()]


def _times(form: str, settings: Input, instants: Ints) -> list[str]:
    texts = np.datetime_as_string(_local(instants, settings).astype("datetime64[us]"))
    return [form.format(text.replace("T", " ")) for text in texts.tolist()]


def _dates(form: str, settings: Input, instants: Ints) -> list[str]:
    days = -(-_local(instants, settings) // DAY)
    return [form.format(text) for text in np.datetime_as_string(days.astype("datetime64[D]")).tolist()]


def _local(instants: Ints, settings: Input) -> Ints:
    """The least local time that stage 1 reads as each instant or later, also where the clocks change."""
    if settings.timezone == "UTC":
        return instants

    def read(local: Ints) -> Ints:
        return cells.time(pa.array(local, pa.timestamp("us")), settings)[0]

    offsets = [local - read(local) for local in (instants - 2 * DAY, instants + 2 * DAY)]
    low, high = instants + np.minimum(*offsets), instants + np.maximum(*offsets)
    while (low < high).any():
        middle = (low + high) // 2
        reached = read(middle) >= instants
        low, high = np.where(reached, low, middle + 1), np.where(reached, middle, high)
    return low
