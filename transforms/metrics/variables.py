"""The numbers that a metric takes from each visitor, and the columns in which they are kept."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pyarrow as pa

from ...stats.arrays import Floats
from ..keys.filters import Filter
from ..tables.columns import Names, numbers
from ..tables.hashing import Hashes, hash_text, pair
from .kind import FromEvents


def value_column(name: str) -> str:
    """Where the log's column `name` is kept, clear of the roles' names."""
    return f"column:{name}"


def segment_column(name: str) -> str:
    """Where the cells of a segment or of a category are kept, as names."""
    return f"segment:{name}"


def filter_flag(conditions: Filter) -> str:
    """Where it is kept whether a row passes a metric's filter."""
    return f"where:{json.dumps(conditions, sort_keys=True)}"


class Variable(Protocol):
    @property
    def column(self) -> str:
        """The column of the visitors' table that it reads."""
        ...

    def of(self, visitors: pa.Table) -> Floats:
        """Each visitor's number. NaN leaves them out of the metric."""
        ...


@dataclass(frozen=True)
class Cell:
    """A column of the exposure row, with `empty` for an empty cell."""

    name: str
    cap: float | None = None
    empty: float = np.nan

    @property
    def column(self) -> str:
        return value_column(self.name)

    def of(self, visitors: pa.Table) -> Floats:
        cells = numbers(visitors, self.column)
        return _capped(np.where(np.isnan(cells), self.empty, cells), self.cap)


@dataclass(frozen=True)
class IsEmpty(Cell):
    """1 where the cell is empty."""

    def of(self, visitors: pa.Table) -> Floats:
        return np.isnan(numbers(visitors, self.column)).astype(float)


@dataclass(frozen=True)
class IsLevel:
    """1 where a column of the exposure row has this text."""

    name: str
    level: str

    @property
    def column(self) -> str:
        return segment_column(self.name)

    def of(self, visitors: pa.Table) -> Floats:
        return Names.of(visitors, self.column).equals(self.level).astype(float)


@dataclass(frozen=True)
class Measure:
    """A kind's running figure over a visitor's outcomes from `start` to `end` after exposure, inclusive.

    An `end` of FOREVER stands for the end of the visitor's experiment.
    """

    kind: FromEvents
    start: int
    end: int
    logged: str | None = None  # the log's column that it reads
    source: str | None = None  # where stage 1 keeps that column

    @cached_property
    def events(self) -> tuple[str, ...]:
        return tuple(sorted(self.kind.events))

    @cached_property
    def flag(self) -> str | None:
        return filter_flag(self.kind.where) if self.kind.where else None

    @property
    def column(self) -> str:
        """The figure's name in saved state, which must stay the same."""
        figure, extras = self.kind.figure, [self.flag, *self.kind.signature]
        if len(self.events) == 1 and not any(extras) and self.source in (None, "value"):
            return f"{figure}:{self.start}:{self.end}:{self.events[0]}"
        return json.dumps([figure, self.start, self.end, self.events, self.source, *extras])

    @property
    def values_column(self) -> str:
        """Where a visitor who is counted has the list of their values, if the kind keeps them."""
        return f"list:{self.column}"

    def keys(self, visitors: pa.Table) -> Hashes:
        """A hash of the figure and of each visitor in their experiment."""
        whose = pair(numbers(visitors, "visitor"), hash_text(visitors["experiment"]))
        return pair(whose, hash_text(pa.array([self.column])))

    def of(self, visitors: pa.Table) -> Floats:
        figure = numbers(visitors, self.column, self.kind.initial)
        return _capped(self.kind.finish(figure, self), self.kind.limit)


@dataclass(frozen=True)
class IsZero(Measure):
    """1 where the measure is 0."""

    def of(self, visitors: pa.Table) -> Floats:
        return (super().of(visitors) == 0).astype(float)


def _capped(values: Floats, cap: float | None) -> Floats:
    return values if cap is None else np.minimum(values, cap)
