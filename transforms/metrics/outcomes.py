"""Finds each visitor's outcomes, for the kinds of metric to add to their figures."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...stats.arrays import Bools, Floats, Ints
from ...stats.runs import ranges
from ..tables.columns import Names, numbers, table_of
from ..tables.instants import FOREVER
from ..tables.layers import Layers
from ..tables.timeline import Timeline
from .variables import Measure


@dataclass(frozen=True)
class Found:
    """Each visitor's outcomes lie from `low` up to `high` in `timeline.rows`, in order of time."""

    whole: Timeline
    chosen: Bools  # of its events
    low: Ints
    high: Ints

    @cached_property
    def timeline(self) -> Timeline:
        return self.whole.of(self.chosen)

    @property
    def count(self) -> Ints:
        return self.high - self.low

    def pairs(self) -> tuple[Ints, Ints]:
        """For each outcome, the place of its visitor and its row among the events."""
        visitor = np.repeat(np.arange(len(self.low)), self.count)
        return visitor, self.timeline.rows[ranges(self.low, self.count)]


class Outcomes:
    """Joins `events` to visitors. Its arrays have an element for each of the `matched`, who have some event.

    `kept` holds what a kind must remember of single outcomes until their visitor is counted. `end_of`
    gives the time at which an experiment ends.
    """

    def __init__(
        self,
        visitors: pa.Table,
        events: pa.Table,
        kept: Layers,
        end_of: Callable[[str], int] = lambda _: FOREVER,
    ) -> None:
        self.events, self.kept, self._end_of = events, kept, end_of
        self.warnings: set[str] = set()
        self._everyone = visitors
        self._timeline = Timeline(numbers(visitors, "visitor"), events)
        self.matched = self._timeline.matched
        self.exposed = numbers(visitors, "time")[self.matched]
        self._edges: dict[int, Ints] = {}
        self._found: dict[tuple[object, ...], Found] = {}

    @cached_property
    def visitors(self) -> pa.Table:
        return self._everyone.select(["visitor", "experiment"]).take(self.matched)

    def named(self, events: tuple[str, ...], flag: str | None = None) -> Bools:
        """Which events have one of these names, and passed the filter that `flag` stands for."""
        named = Names.of(self.events, "event").map(events.__contains__, bool)
        return named & numbers(self.events, flag, False).astype(bool) if flag else named

    def within(self, measure: Measure, events: tuple[str, ...] | None = None) -> Found:
        """The outcomes in the measure's span, of all its events or of these."""
        events = events or measure.events
        key = events, measure.flag, measure.start, measure.end
        if key not in self._found:
            chosen = self.named(events, measure.flag)
            before = np.zeros(len(self._timeline.rows) + 1, np.int64)
            np.cumsum(chosen[self._timeline.rows], out=before[1:])
            low, high = (before.take(self._edge(edge)) for edge in (measure.start, measure.end + 1))
            self._found[key] = Found(self._timeline, chosen, low, high)
        return self._found[key]

    def amounts(self, measure: Measure) -> tuple[Ints, Ints, Floats]:
        """For each outcome in the span that has a value: its visitor, its row among the events, and that."""
        visitor, event = self.within(measure).pairs()
        values = numbers(self.events, measure.source or "")[event]
        filled = ~np.isnan(values)
        return visitor[filled], event[filled], values[filled]

    def between(self, start: int, stop: int) -> tuple[Ints, Ints]:
        """Pairs each visitor with their events from `start` after exposure, up to but not at `stop`.

        The visitors' rows are counted from the end, so -1 is the last.
        """
        low = self._edge(start)
        count = self._edge(stop) - low
        some = np.flatnonzero(count)
        visitors = np.repeat(self.matched[some] - len(self._everyone), count[some])
        return visitors, self._timeline.rows[ranges(low[some], count[some])]

    def covered(self, start: int, end: int, visitors: Bools) -> Bools:
        """Which events lie from `start` to `end` after the exposure of one of these `visitors`."""
        low, high = self._edge(start), self._edge(end + 1)
        some = np.flatnonzero((high > low) & visitors)
        depth = np.bincount(low[some], minlength=len(self._timeline.rows) + 1)
        depth -= np.bincount(high[some], minlength=len(depth))
        covered = np.zeros(len(self.events), bool)
        covered[self._timeline.rows] = np.cumsum(depth)[:-1] > 0
        return covered

    def keep(self, measure: Measure, visitor: Ints, **columns: NDArray) -> None:
        """Adds rows with a `key` to `kept`, each until the measure of its `visitor` ends."""
        ids = numbers(self.visitors, "visitor")[visitor]
        self.kept.add(table_of({**columns, "visitor": ids, "time": self._time(measure.end + 1)[visitor] - 1}))

    def _edge(self, offset: int) -> Ints:
        """Where each visitor's events begin, from that long after exposure. Measures share most edges."""
        if offset not in self._edges:
            self._edges[offset] = self._timeline.search(self._time(offset))
        return self._edges[offset]

    def _time(self, offset: int) -> Ints:
        if offset > FOREVER:
            return Names.of(self.visitors, "experiment").map(self._end_of, np.int64)
        return self.exposed + offset
