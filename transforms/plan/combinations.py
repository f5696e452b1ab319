"""The pairs of features that have no sound method. Each raises a ValueError that names both."""

from typing import TYPE_CHECKING

from .adjust import MOST_COVARIATES
from .experiments import changes
from .measurements import AGE

if TYPE_CHECKING:
    from .whole import Plan


def check_combinations(plan: "Plan") -> None:
    if len(plan.covariates) > MOST_COVARIATES:
        raise ValueError(
            f"adjust: this makes {len(plan.covariates)} covariates, and {MOST_COVARIATES} are the most. Each "
            "event metric and each number makes two, and each level one; leave some out"
        )
    named = {*plan.segment_columns, *(f"({name})" for name in plan.interactions)}
    if AGE in named and any(metric.by_age for metric in plan.metrics.values()):
        raise ValueError(f"`by_age` makes a segment called {AGE}, which the plan has already; remove one")
    for name in plan.metrics:
        _check_metric(plan, name)


def _check_metric(plan: "Plan", name: str) -> None:
    measurement = plan.measurements[name]
    summary = measurement.buckets.description if measurement.buckets else None
    users = [each for each in plan.experiments if name in plan.metrics_of(each)]
    changing = plan.split or any(changes(plan.split_of(each)) for each in users)

    def refuse(first: str, second: str, cure: str) -> ValueError:
        return ValueError(f"metrics.{name}: {first} cannot be used with {second}; {cure}")

    if measurement.covariates and (measurement.clustered or not measurement.kind.takes_covariates):
        other = "`cluster`" if measurement.clustered else summary or "this type"
        if measurement.cuped:
            raise refuse("`cuped` or `covariate`", other, "remove it from this metric")
        raise refuse("[adjust]", other, "set adjust = false on this metric")
    numbers = (plan.adjust and plan.adjust.numbers) or ()
    for part in plan.parts(name) if measurement.covariates and not measurement.cuped else ():
        if part.column in numbers:
            cure = "if the variant can change it, take it out of `numbers`; else set adjust = false here"
            raise ValueError(f"metrics.{name}: its column {part.column!r} is also under [adjust]; {cure}")
    if measurement.clustered and summary:
        raise refuse(summary, "`cluster`", "use a mean, with a number as its `cap` if it needs one")
    if not changing:
        return
    steady = "or give the experiment a `start` from which its split holds still"
    if measurement.clustered:
        raise refuse(
            "`cluster`", "a `split` that changes", f"remove `cluster` if visitors were randomised, {steady}"
        )
    if summary:
        raise refuse(summary, "a `split` that changes", f"use a mean with a number as its `cap`, {steady}")
    if measurement.wait.to_end:
        raise refuse('conversion_window = "end"', "a `split` that changes", f"give a duration, {steady}")
