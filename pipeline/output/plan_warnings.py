"""The name that limits.py still calls. The checks are in transforms/check/flaws/."""

from collections.abc import Iterator

from ...transforms.check.flaws import Log
from ...transforms.check.flaws.expected import unpassed_filters
from ...transforms.plan import Plan
from ...transforms.tables.tally import Tally


def about_filters(plan: Plan, tally: Tally, *, of_metrics: bool = True) -> Iterator[str]:
    return unpassed_filters(Log(plan, tally), of_metrics=of_metrics)
