"""The numbers that a metric takes from each visitor, and the columns in which they are kept."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pyarrow as pa

from ...stats.arrays import Floats
from ..keys.filters import Filter
from ..tables.columns import numbers
from ..tables.hashing import Hashes, hash_text, pair
from .kind import FromEvents


def value_column(name: str) -> str:
    """Where the log's column `name` is kept, clear of the roles' names."""
    return f"column:{name}"


def filter_flag(conditions: Filter) -> str:
    """Where it is kept whether a row passes a metric's filter."""
    return f"where:{json.dumps(conditions, sort_keys=True)}"


class Variable(Protocol):
    def of(self, visitors: pa.Table) -> Floats:
        """Each visitor's number. NaN leaves them out of the metric."""
        ...


@dataclass(frozen=True)
class Cell:
    """A column of the exposure row, with `empty` for an empty cell."""

    name: str
    cap: float | None = None
    empty: float = np.nan

    def of(self, visitors: pa.Table) -> Floats:
        cells = numbers(visitors, value_column(self.name))
        return _capped(np.where(np.isnan(cells), self.empty, cells), self.cap)


@dataclass(frozen=True)
class Measure:
    """A kind's running figure over a visitor's outcomes from `start` to `end` after exposure, inclusive."""

    kind: FromEvents
    start: int
    end: int
    logged: str | None = None  # the log's column that it reads
    source: str | None = None  # where stage 1 keeps that column
    cap: float | None = None

    @cached_property
    def events(self) -> tuple[str, ...]:
        return tuple(sorted(self.kind.events))

    @cached_property
    def flag(self) -> str | None:
        return filter_flag(self.kind.where) if self.kind.where else None

    @cached_property
    def column(self) -> str:
        """The figure's name in saved state, which must stay the same."""
        figure, extras = self.kind.figure, [self.flag, *self.kind.signature]
        if len(self.events) == 1 and not any(extras) and self.source in (None, "value"):
            return f"{figure}:{self.start}:{self.end}:{self.events[0]}"
        return json.dumps([figure, self.start, self.end, self.events, self.source, *extras])

    def keys(self, visitors: pa.Table) -> Hashes:
        """A hash of the figure and of each visitor in their experiment."""
        whose = pair(numbers(visitors, "visitor"), hash_text(visitors["experiment"]))
        return pair(whose, hash_text(pa.array([self.column])))

    def of(self, visitors: pa.Table) -> Floats:
        return _capped(self.kind.finish(numbers(visitors, self.column), self), self.cap)


def _capped(values: Floats, cap: float | None) -> Floats:
    return values if cap is None else np.minimum(values, cap)
