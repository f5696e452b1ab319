"""When an experiment's first visitors will be counted, and when it will reach its planned size."""

from bisect import bisect_left
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..plan import Plan
from ..tables.columns import Names, group, numbers, whole
from ..tables.instants import DAY, FOREVER, YEAR_ONE, window_end, window_start
from ..tables.tally import Tally

_PACE_DAYS = 7
_FURTHEST = 36_500  # days


class Forecast(NamedTuple):
    """Each is None once it has happened, and where it cannot be told."""

    first_counted: int | None = None
    expected_end: int | None = None


def tally_arrivals(plan: Plan, pending: pa.Table | None, new: pa.Table, tally: Tally) -> None:
    """Tallies when each experiment began, and with a planned size each arm's `new` visitors by day."""
    experiment, time = Names.of(new, "experiment"), numbers(new, "time")
    if not len(new) or time[0] < YEAR_ONE:
        return
    if plan.measures:
        under_way = set() if pending is None else set(whole(pending["experiment"]).dictionary.to_pylist())
    else:  # nobody is ever pending, so every step would add a time; whole hours keep them few
        under_way = {name for name in experiment.vocabulary if not plan.planned_of(name)}
        time = window_start(time, DAY // 24)
    first = np.full(len(experiment.vocabulary), FOREVER)
    np.minimum.at(first, experiment.codes, time)
    for name, at in zip(experiment.vocabulary, first.tolist(), strict=True):
        if at < FOREVER and name not in under_way:
            tally[f"began:{name}"][str(at)] = 1

    rows = np.flatnonzero(experiment.map(lambda name: bool(plan.planned_of(name)), bool))
    experiment, variant, day = experiment[rows], Names.of(new, "variant")[rows], time[rows] // DAY
    cell, examples = group(experiment.codes, variant.codes, day)
    for row, count in zip(examples.tolist(), np.bincount(cell).tolist(), strict=True):
        tally[f"arrivals:{experiment.name(row)}"][f"{day[row]} {variant.name(row)}"] += count


def forecast(plan: Plan, tally: Tally, experiment: str, through: int) -> Forecast:
    """What is to come after `through`."""
    arrivals = tally.get(f"arrivals:{experiment}", Counter())
    # State of an earlier release does not say when an experiment began.
    first_day = min((int(key.partition(" ")[0]) * DAY for key in arrivals), default=None)
    began = min(map(int, tally.get(f"began:{experiment}", ())), default=first_day)
    if began is None or through == FOREVER:
        return Forecast()

    def counted_at(exposed: int, metric: str) -> int:
        wait = plan.measurements[metric].wait
        closes = max(exposed, plan.start_of(metric)) + wait.delay
        return max(closes, plan.end_of(experiment) - 1) if wait.to_end else closes

    def to_come(time: int) -> int | None:
        return time if through <= time < FOREVER - 1 else None

    metrics = plan.metrics_of(experiment)
    first = to_come(min(counted_at(began, metric) for metric in metrics))
    goals = [metric for metric in metrics if plan.metrics[metric].role == "goal"] or metrics
    enrolled = _size_reached(plan, experiment, arrivals, tally.arms(experiment), range(began, through))
    end = enrolled and to_come(max(counted_at(enrolled, metric) for metric in goals))
    return Forecast(
        first and window_end(first, plan.window_length), end and window_end(end, plan.window_length)
    )


def _size_reached(
    plan: Plan, experiment: str, arrivals: Counter[str], arms: Counter[str], span: range
) -> int | None:
    """When every variant that still grows has the planned size exposed, at the last week's pace.

    `arms` are the visitors so far, and `span` runs from the first exposure to now.
    """
    if not (arrivals and span):
        return None
    began, through, first_day = span.start, span.stop, span.start // DAY
    edges = np.clip(np.arange(first_day, (through - 1) // DAY + 2) * DAY, began, through).astype(float)
    totals = {arm: np.full(len(edges), float(count)) for arm, count in arms.items()}
    for key, count in arrivals.items():
        day, _, arm = key.partition(" ")
        totals[arm][: max(int(day) - first_day, 0) + 1] -= count

    week_ago = max(began, through - _PACE_DAYS * DAY)
    pace = {
        arm: (it[-1] - np.interp(week_ago, edges, it)) / (through - week_ago) for arm, it in totals.items()
    }
    control, planned = plan.control_of(experiment), plan.planned_of(experiment) or 0
    growing = [arm for arm in totals if arm != control and pace[arm] > 0]
    if control not in totals or not growing:
        return None

    def is_enough(time: int) -> bool:
        sizes = {
            arm: np.interp(time, edges, it) + pace[arm] * max(time - through, 0) for arm, it in totals.items()
        }
        return all(
            2 * sizes[control] * sizes[arm] >= planned * (sizes[control] + sizes[arm]) > 0 for arm in growing
        )

    times = range(began, min(plan.end_of(experiment), through + _FURTHEST * DAY))
    found = bisect_left(times, True, key=is_enough)
    return times[found] if found < len(times) else None
