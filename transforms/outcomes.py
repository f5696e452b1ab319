"""Credits outcomes to the exposures that can claim them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..stats.arrays import Bools, Floats, Ints
from .columns import Names, concat, numbers, select, view
from .events import value_column
from .hashing import Hashes
from .instants import duration
from .plan import Metric, Plan


@dataclass(frozen=True)
class Measure:
    """The number, or total value, of a visitor's `event`s from `start` to `end` after exposure."""

    event: str
    summed: bool
    start: int
    end: int

    @property
    def column(self) -> str:
        return f"{'sum' if self.summed else 'count'}:{self.start}:{self.end}:{self.event}"


def _measure(part: Metric, *, before: bool = False) -> Measure | None:
    length = part.cuped if before else part.conversion_window
    if not (part.event and length):
        return None
    start, end = (-duration(length), -1) if before else (0, duration(length))
    return Measure(part.event, part.type == "sum", start, end)


def measures(plan: Plan, *, before: bool = False) -> list[Measure]:
    """What the plan's metrics need of the outcomes after exposure, or before it for CUPED."""
    return list(dict.fromkeys(filter(None, (_measure(part, before=before) for part in plan.measured))))


def values(plan: Plan, metric: str, visitors: pa.Table) -> tuple[Floats, Floats | None]:
    """Each visitor's value, and their denominator or covariate if the metric has one."""

    def value(part: Metric, *, before: bool = False) -> Floats:
        measure = _measure(part, before=before)
        raw = numbers(visitors, measure.column if measure else value_column(part.column or ""))
        if part.type == "binary" and measure:
            return np.minimum(raw, 1)
        return raw if part.cap is None else np.minimum(raw, part.cap)

    first, *denominator = plan.parts(metric)
    if denominator:
        return value(first), value(denominator[0])
    if plan.metrics[metric].covariate:
        return value(first), np.nan_to_num(numbers(visitors, value_column(first.covariate or "")))
    return value(first), value(first, before=True) if first.cuped else None


def credit(visitors: pa.Table, events: pa.Table, wanted: list[Measure]) -> pa.Table:
    """`visitors` with `events` added to the running total of each measure."""
    names, exposed = Names.of(events, "event"), numbers(visitors, "time")
    for event in dict.fromkeys(measure.event for measure in wanted):
        timeline = Timeline(numbers(visitors, "visitor"), select(_slim(events), names.equals(event)))
        spans: dict[tuple[int, int], tuple[Ints, Ints]] = {}
        for measure in (measure for measure in wanted if measure.event == event):
            key = measure.start, measure.end
            if key not in spans:
                spans[key] = timeline.between(exposed + measure.start, exposed + measure.end)
            gained = timeline.total(*spans[key], summed=measure.summed)
            if measure.column in visitors.column_names:
                gained += numbers(visitors, measure.column, 0)
                visitors = visitors.drop_columns(measure.column)
            visitors = visitors.append_column(measure.column, pa.array(gained))
    return visitors


def recall(history: pa.Table | None, events: pa.Table, wanted: list[Measure]) -> pa.Table:
    """`history` with those of `events` that the measures look back on."""
    names = {measure.event for measure in wanted}
    kept = select(events, Names.of(events, "event").map(names.__contains__, bool))
    return concat([history, _slim(kept).append_column("event", kept["event"])])


def _slim(events: pa.Table) -> pa.Table:
    return events.select([name for name in ("visitor", "time", "value") if name in events.column_names])


class Timeline:
    """The events of some visitors, sorted by visitor and time, so that a span is two searches.

    No pairs of exposure and event are ever formed, so a bot costs no more than its rows.
    """

    def __init__(self, visitors: Hashes, events: pa.Table) -> None:
        ids = view(
            pa.array(np.concatenate([numbers(events, "visitor"), visitors])).dictionary_encode().indices
        )
        owner, asker = ids[: len(events)].astype(np.int64), ids[len(events) :]
        owners = int(owner.max(initial=-1)) + 1
        self._size = len(visitors)
        askers = np.flatnonzero(asker < owners)
        self._askers = askers[np.argsort(asker[askers])]  # searches in order stay in the cache

        time = numbers(events, "time")
        self._earliest, self._latest = (int(time.min()), int(time.max())) if len(time) else (0, 0)
        self._stride = self._latest - self._earliest + 2
        self._distinct = None
        if self._stride * owners >= 2**62:
            self._distinct = np.unique(time)
            self._stride = len(self._distinct) + 1
        keys = owner * self._stride + self._place(time)
        order = np.argsort(keys)
        self._keys, self._events, self._order = keys[order], events, order
        self._base = asker[self._askers].astype(np.int64) * self._stride

    def between(self, start: Ints, end: Ints) -> tuple[Ints, Ints]:
        """The span of each visitor's events in [start, end], to pass to `total`."""
        return self._search(start), self._search(end + 1)

    def total(self, low: Ints, high: Ints, *, summed: bool) -> Floats:
        out = np.zeros(self._size)
        if not summed:
            out[self._askers] = high - low
        elif (some := high > low).any():
            value = np.append(np.nan_to_num(numbers(self._events, "value", 0)[self._order]), 0.0)
            edges = np.column_stack([low[some], high[some]]).ravel()
            out[self._askers[some]] = np.add.reduceat(value, edges)[::2]
        return out

    def first_from(self, start: Ints) -> tuple[Ints, Bools]:
        """The time of each visitor's first event at or after `start`, and whether there is one."""
        low = self._search(start)
        some = low < np.searchsorted(self._keys, self._base + self._stride)
        time, found = np.zeros(self._size, np.int64), np.zeros(self._size, bool)
        time[self._askers[some]] = numbers(self._events, "time")[self._order[low[some]]]
        found[self._askers[some]] = True
        return time, found

    def _search(self, time: Ints) -> Ints:
        return np.searchsorted(self._keys, self._base + self._place(time[self._askers]))

    def _place(self, time: Ints) -> Ints:
        if self._distinct is not None:
            return np.searchsorted(self._distinct, time)
        return np.clip(time, self._earliest, self._latest + 1) - self._earliest
