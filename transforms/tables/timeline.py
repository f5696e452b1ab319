"""Finds each visitor's events within a span of time."""

from copy import copy
from typing import Self

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Floats, Ints
from ...stats.runs import in_order
from .columns import Names, numbers, view
from .hashing import Hashes
from .kernels import pc

_STEPS = (4, 2, 1)
_BEYOND = np.full(_STEPS[0], 2**63 - 1)  # keys at which every step stops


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
            visitors = visitors[matched]
        order, ids = in_order(np.concatenate([visitors, numbers(events, "visitor")]))
        owner = np.zeros(len(ids), np.int32 if len(ids) < 2**31 else np.int64)
        np.cumsum(ids[1:] != ids[:-1], dtype=owner.dtype, out=owner[1:])
        is_event = order >= len(visitors)
        asking, owned = np.flatnonzero(~is_event), np.flatnonzero(is_event)
        rows = order[owned] - len(visitors)

        time, owners = numbers(events, "time"), int(owner.max(initial=0)) + 1
        self._earliest, self._latest = (int(time.min()), int(time.max())) if len(time) else (0, 0)
        self._stride = self._latest - self._earliest + 2
        self._distinct = None
        if self._stride * owners >= 2**62:
            self._distinct = np.unique(time)
            self._stride = len(self._distinct) + 1
        keys = owner[owned] * np.int64(self._stride)
        keys += self._place(time[rows])
        if (keys[1:] < keys[:-1]).any():
            by_time = np.argsort(keys, kind="stable")  # quick on what is nearly sorted
            keys, rows = keys[by_time], rows[by_time]
        self._events, self._keys, self.rows = events, np.append(keys, _BEYOND), rows

        # The sort is stable, so a visitor comes just before their events.
        firsts, base = asking - np.arange(len(asking)), owner[asking] * np.int64(self._stride)
        having = np.flatnonzero(self._keys[firsts] < base + self._stride)
        self._firsts, self._base = firsts[having], base[having]
        self.matched = order[asking[having]] if matched is None else matched[order[asking[having]]]

    def of(self, event: str | Bools) -> Self:
        """The same with only the events of that name, or those picked by a mask."""
        chosen = Names.of(self._events, "event").equals(event) if isinstance(event, str) else event
        kept, narrowed = np.flatnonzero(chosen[self.rows]), copy(self)
        narrowed._keys, narrowed.rows = np.append(self._keys[kept], _BEYOND), self.rows[kept]
        narrowed._firsts = None
        return narrowed

    def search(self, time: Ints) -> Ints:
        """Where each visitor's events at or after `time` begin."""
        wanted = self._base + self._place(time)
        if self._firsts is None:
            return np.searchsorted(self._keys, wanted)
        # Most visitors have few events. A short search from the first is several times quicker for them.
        found, later = self._firsts.copy(), np.flatnonzero(self._keys[self._firsts] < wanted)
        places, wanted = found[later] + 1, wanted[later]
        for step in _STEPS:
            places += (self._keys[step - 1 :][places] < wanted) * np.uint8(step)
        further = np.flatnonzero(self._keys[places] < wanted)
        places[further] = np.searchsorted(self._keys, wanted[further])
        found[later] = places
        return found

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
