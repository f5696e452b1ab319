"""The lift in each period after exposure, for metrics with `by_age`, and whether it changes."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Self

import pyarrow as pa

from ...transforms.plan import Plan
from ...transforms.plan.measurements import AGE
from ...transforms.tables.columns import select
from ...transforms.tables.instants import duration
from .bars import Interval
from .findings import Finding, metric_places
from .numerals import lift_interval, percent, span
from .records import LEVEL_COLUMNS, Level
from .segments import names_in


@dataclass(frozen=True)
class Ages:
    """One comparison in each period that has closed for some visitors.

    Attributes:
        rows: In order of age. Each `level` is the period's number, from 1.
        period, window: The lengths of a period and of the metric's conversion window.
    """

    variant: str
    metric: str
    rows: list[Level]
    period: int
    window: int

    def name(self, row: Level) -> str:
        """The row's period, such as "1d to 2d"."""
        end = int(row["level"]) * self.period
        return span(end - self.period, min(end, self.window))

    def points(self) -> list[tuple[str, float | None, float | None, float | None]]:
        """For a chart: each period's name, its lift, and the ends of the interval."""
        return [(self.name(row), row["lift"], row["lift_low"], row["lift_high"]) for row in self.rows]

    def thinned(self, most: int) -> Self:
        """With at most `most` periods, evenly spread from the first to the last."""
        last = len(self.rows) - 1
        kept = sorted({round(place * last / (most - 1)) for place in range(most)})
        return replace(self, rows=[self.rows[at] for at in kept])

    def novelty(self) -> str:
        """A sentence if the lift's first and last intervals do not meet; otherwise nothing."""
        bounded = [(row, interval) for row in self.rows if (interval := Interval.of(row))]
        if not bounded:
            return ""
        (first, early), (last, late) = bounded[0], bounded[-1]
        if early.low <= late.high and late.low <= early.high:
            return ""
        # It builds up if the last lift is clear of 0, and further out than the first on the same side.
        builds = 0 <= early.high < late.low or late.high < early.low <= 0
        cause = "so the effect builds up with time" if builds else "which is how novelty shows"
        return (
            f"The lift of {self.variant!r} on {self.metric!r} changes with age: {self._lift(first)} after "
            f"exposure, and {self._lift(last)}. The intervals do not meet, {cause}."
        )

    def _lift(self, row: Level) -> str:
        return f"{percent(row['lift'])} ({lift_interval(row)}) from {self.name(row)}"


def without_ages(segments: pa.Table | None, plan: Plan) -> pa.Table:
    """The rows of the other segments."""
    if segments is None:
        return pa.table({})
    return select(segments, ~names_in(segments, "segment").equals(AGE)) if _has(segments, plan) else segments


def by_age(segments: pa.Table | None, plan: Plan) -> dict[str, list[Ages]]:
    """Each experiment's comparisons by age, in the order of its metrics and then of its variants."""
    if segments is None or not _has(segments, plan):
        return {}
    periods: dict[tuple[str, str, str], list[Level]] = defaultdict(list)
    for row in select(segments.select(LEVEL_COLUMNS), names_in(segments, "segment").equals(AGE)).to_pylist():
        periods[row["experiment"], row["metric"], row["variant"]].append(row | {"differs": False})
    place, found = metric_places(plan), defaultdict(list)
    for experiment, metric, variant in sorted(periods, key=lambda key: (place[key[1]], key[2])):
        if length := plan.metrics[metric].by_age:
            rows = sorted(periods[experiment, metric, variant], key=lambda row: int(row["level"]))
            found[experiment].append(Ages(variant, metric, rows, duration(length), plan.delay(metric)))
    return found


def novelties(finding: Finding, ages: list[Ages]) -> list[str]:
    """A sentence for each of an experiment's `ages` whose lift changes; none under a broken split."""
    decisions = {finding.verdict, *(row["decision"] for each in ages for row in each.rows)}
    return [] if "check_split" in decisions else list(filter(None, map(Ages.novelty, ages)))


def _has(segments: pa.Table, plan: Plan) -> bool:
    """Without `by_age`, a segment of that name is a column of the log."""
    return len(segments) > 0 and any(metric.by_age for metric in plan.metrics.values())
