"""Finds each visitor's events within a span of time."""

from copy import copy
from typing import Self

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Floats, Ints
from ...stats.runs import Runs, sort_order
from .columns import Names, numbers, view
from .hashing import Hashes
from .kernels import pc


class Timeline:
    """Events sorted by visitor and time, so that a span is two searches.

    No pairs of exposure and event are ever formed, so a bot costs no more than its rows. `matched` are the
    rows of `visitors` that have any event, in an order that keeps the searches in the processor's cache.
    The methods take and give a value for each of those. A search gives a place in `rows`.
    """

    def __init__(self, visitors: Hashes, events: pa.Table) -> None:
        matched = None
        if len(events) * 8 < len(visitors):  # a small step must not sort all who are pending
            matched = np.flatnonzero(view(pc.is_in(pa.array(visitors), pa.array(numbers(events, "visitor")))))
        ids = np.concatenate([numbers(events, "visitor"), visitors if matched is None else visitors[matched]])
        order = sort_order(ids)
        runs = Runs.of(ids[order])
        owner, is_event = runs.numbers, order < len(events)
        # The sort is stable, so a visitor's events come first in their run.
        matching = np.flatnonzero(~is_event & runs.spread(is_event[runs.starts]))
        owned = np.flatnonzero(is_event)
        self.matched, rows = order[matching] - len(events), order[owned]
        self.matched = self.matched if matched is None else matched[self.matched]

        time = numbers(events, "time")
        self._earliest, self._latest = (int(time.min()), int(time.max())) if len(time) else (0, 0)
        self._stride = self._latest - self._earliest + 2
        self._distinct = None
        if self._stride * len(runs.starts) >= 2**62:
            self._distinct = np.unique(time)
            self._stride = len(self._distinct) + 1
        keys = owner[owned] * self._stride + self._place(time[rows])
        if (keys[1:] < keys[:-1]).any():
            by_time = np.argsort(keys, kind="stable")  # quick on what is nearly sorted
            keys, rows = keys[by_time], rows[by_time]
        self._events, self._keys, self.rows, self._base = events, keys, rows, owner[matching] * self._stride

    def of(self, event: str | Bools) -> Self:
        """The same with only the events of that name, or those picked by a mask."""
        chosen = Names.of(self._events, "event").equals(event) if isinstance(event, str) else event
        kept, narrowed = np.flatnonzero(chosen[self.rows]), copy(self)
        narrowed._keys, narrowed.rows = self._keys[kept], self.rows[kept]
        return narrowed

    def search(self, time: Ints) -> Ints:
        """Where each visitor's events at or after `time` begin."""
        return np.searchsorted(self._keys, self._base + self._place(time))

    def total(self, low: Ints, high: Ints, *, summed: bool, amounts: Floats | None = None) -> Floats:
        """The number of events between two searches, or the sum of their values or `amounts`."""
        out = (high - low).astype(float)
        if summed and len(some := np.flatnonzero(out)):
            amounts = numbers(self._events, "value", 0) if amounts is None else amounts
            padded = np.append(np.nan_to_num(amounts[self.rows]), 0.0)
            out[some] = np.add.reduceat(padded, np.column_stack([low[some], high[some]]).ravel())[::2]
        return out

    def first_from(self, start: Ints) -> tuple[Ints, Bools]:
        """The time of each visitor's first event at or after `start`, and whether there is one."""
        low = self.search(start)
        found = low < np.searchsorted(self._keys, self._base + self._stride)
        return self.time_at(low), found

    def time_at(self, places: Ints) -> Ints:
        """The time of the event that a search has found; any time where it found none."""
        if not len(self.rows):
            return np.zeros_like(places)
        return numbers(self._events, "time")[self.rows.take(places, mode="clip")]

    def _place(self, time: Ints) -> Ints:
        if self._distinct is not None:
            return np.searchsorted(self._distinct, time)
        return np.clip(time, self._earliest, self._latest + 1) - self._earliest
