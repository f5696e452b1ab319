"""Which times a plan needs of a table, and where the table's rows lie."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from ...transforms.check.roles import own_variants, roles
from ...transforms.check.span import Stretch
from ...transforms.plan import Plan
from ...transforms.steps.marks import Cutoff
from ...transforms.tables.instants import BEGINNING, DAY, FOREVER
from .table import Period

_ROUNDS = 4
_FEWEST_CUTS, _MOST_CUTS = 32, 512


def needed_period(plan: Plan, found: Collection[str], cutoff: Cutoff) -> Period:
    """The times that can bear on the results, for a log with the `found` columns."""
    if roles(plan)["timestamp"] not in found:
        return Period()
    end = FOREVER if cutoff.until is None else cutoff.until + 1
    spans = [plan.span(name) for name in _experiments(plan, found)]
    # A login or an order of any age may bear on a later row.
    if not spans or plan.summaries or plan.columns.alias or plan.input.once_per:
        return Period(end=end)
    delay = max(map(plan.delay, plan.metrics))
    if cutoff.complete and cutoff.closed is None:  # otherwise later rows say how far the log has come
        end = min(end, max(last for _, last in spans) + delay + 1)
    lookback = max(map(plan.look_back, plan.metrics))
    memory = max(delay, DAY)  # of event ids, as in a scheduled run
    return Period(max(BEGINNING, min(first for first, _ in spans) - lookback - memory), end)


def _experiments(plan: Plan, found: Collection[str]) -> list[str]:
    """The experiments that a row can be an exposure to. Empty, if it can be any."""
    own = list(own_variants(plan))
    if roles(plan)["variant"] not in found:
        return own
    if roles(plan)["experiment"] not in found:
        return [plan.name, *own]
    for conditions in (plan.input.exposure or {}, plan.input.where or {}):
        chosen = conditions.get("experiment", conditions.get(roles(plan)["experiment"]))
        names: list[Any] = list(chosen) if isinstance(chosen, list | tuple) else [chosen]
        if all(isinstance(name, str) for name in names):
            return [*names, *own]
    return []


def histogram(
    count: Callable[[Sequence[int]], list[Stretch]], stretches: list[Stretch], most: int
) -> list[Stretch]:
    """Cuts the `stretches` into ones of at most `most` rows, as far as a few rounds of counting can."""
    for _ in range(_ROUNDS):
        large = [each for each in stretches if each.rows > most and each.first < each.last]
        if not large:
            break
        edges = {each.first for each in stretches} | {stretches[-1].last + 1}
        for first, last, rows in large:
            cuts = min(max(2 * rows // most, _FEWEST_CUTS), _MOST_CUTS // len(large) + 2)
            edges.update((first + np.arange(cuts) * ((last - first) // cuts + 1)).tolist())
        finer = count(sorted(edges))
        if len(finer) <= len(stretches):
            break
        stretches = finer
    return stretches
