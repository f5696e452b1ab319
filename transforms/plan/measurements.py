"""Works out from the plan's keys what each metric takes from a visitor."""

from dataclasses import replace
from typing import TYPE_CHECKING

from ..keys.fields import TO_THE_END
from ..metrics.kind import FromEvents
from ..metrics.measurement import Measurement, Wait
from ..metrics.variables import Cell, IsEmpty, IsLevel, IsZero, Measure, Variable
from ..tables.instants import FOREVER, duration
from .metrics import Metric

if TYPE_CHECKING:
    from .whole import Plan

MOST_PERIODS = 60
AGE = "(age)"  # the segment whose levels are the periods of `by_age`


def measurement(plan: "Plan", name: str) -> Measurement:
    metric = plan.metrics[name]
    parts = tuple(_variable(plan, part) for part in plan.parts(name))
    own = _own_covariates(plan, name)
    whole = Measurement(
        kind=metric.kind,
        parts=parts,
        covariates=own or (plan.covariates if metric.adjust else {}),
        cuped=bool(own),
        start=plan.start_of(name),
        wait=_wait(parts),
        min_visitors=plan.min_visitors,
        clustered=bool(plan.columns.cluster),
    )
    return replace(whole, periods=_periods(whole, duration(metric.by_age))) if metric.by_age else whole


def shared_covariates(plan: "Plan") -> dict[str, Variable]:
    """The covariates of [adjust], each under a phrase for the user."""
    covariates: dict[str, Variable] = {}
    if not plan.adjust:
        return covariates
    if plan.adjust.history:
        # What one metric counts as an outcome is no covariate of another.
        end, found = _lead(plan.measured) - 1, []
        for name in plan.metrics:
            for phrase, measure in _history(plan, name, -duration(plan.adjust.history), end).items():
                if not measure.kind.lists_values and measure not in found:
                    found.append(measure)
                    covariates[phrase] = measure
                    zero = IsZero(measure.kind, measure.start, measure.end, measure.logged, measure.source)
                    covariates[f"{phrase} being 0"] = zero
    for column in plan.adjust.numbers or ():
        covariates[f"the column {column!r}"] = Cell(column, empty=0)
        covariates[f"the column {column!r} being empty"] = IsEmpty(column)
    for column, levels in plan.adjust.categories.items():
        covariates |= {f"{column!r} being {level!r}": IsLevel(column, level) for level in levels}
    return covariates


def _own_covariates(plan: "Plan", name: str) -> dict[str, Variable]:
    metric = plan.metrics[name]
    if metric.covariate:
        return {f"the column {metric.covariate!r}": Cell(metric.covariate, empty=0)}
    if metric.cuped:
        return {**_history(plan, name, -duration(metric.cuped), _lead(plan.parts(name)) - 1)}
    return {}


def _history(plan: "Plan", name: str, start: int, end: int) -> dict[str, Measure]:
    """The metric's event parts over a period before exposure."""
    parts = plan.parts(name)
    labels = [f"the numerator of {name!r}", f"the denominator of {name!r}"] if parts[1:] else [repr(name)]
    return {
        f"{label} before exposure": _measure(plan, part, start, end)
        for label, part in zip(labels, parts, strict=True)
        if part.events
    }


def _lead(parts: list[Metric]) -> int:
    """When the first of these begins to take outcomes, if that is before exposure; else 0."""
    return min(0, *(duration(part.after or "0s") for part in parts))


def _variable(plan: "Plan", part: Metric) -> Variable:
    if not part.events:
        return Cell(part.column or "", part.kind.limit)
    end = FOREVER if part.conversion_window == TO_THE_END else duration(part.conversion_window or "0s")
    return _measure(plan, part, duration(part.after or "0s"), end)


def _measure(plan: "Plan", part: Metric, start: int, end: int) -> Measure:
    kind, role = part.kind, plan.roles()["value"]
    assert isinstance(kind, FromEvents)
    logged = (part.value or role) if kind.reads else None
    sources = {"ids": f"distinct:{logged}", "amounts": "value" if logged == role else f"value:{logged}"}
    return Measure(kind, start, end, logged, kind.reads and sources[kind.reads])


def _wait(parts: tuple[Variable, ...]) -> Wait:
    ends = [part.end for part in parts if isinstance(part, Measure)]
    return Wait(max((end for end in ends if end < FOREVER), default=0), to_end=FOREVER in ends)


def _periods(whole: Measurement, length: int) -> dict[str, Measurement]:
    """The conversion window in periods. An outcome on a boundary belongs to the earlier one."""
    periods, first = {}, min(measure.start for measure in whole.measures)
    for number in range(-(-whole.wait.delay // length)):
        start = number * length + 1 if number else -FOREVER
        end = min((number + 1) * length, whole.wait.delay)
        if end >= first:
            parts = tuple(_clipped(part, start, end) for part in whole.parts)
            periods[str(number + 1)] = replace(whole, parts=parts, wait=Wait(end))
    return periods


def _clipped(part: Variable, start: int, end: int) -> Variable:
    if not isinstance(part, Measure):
        return part
    start = max(part.start, start)
    return replace(part, start=start, end=max(min(part.end, end), start - 1))
