"""Works out from the plan's keys what each metric takes from a visitor."""

from typing import TYPE_CHECKING

from ..metrics.kind import FromEvents
from ..metrics.measurement import Measurement
from ..metrics.variables import Cell, Measure, Variable
from ..tables.instants import duration
from .metrics import Metric

if TYPE_CHECKING:
    from .whole import Plan


def measurement(plan: "Plan", name: str) -> Measurement:
    metric, parts = plan.metrics[name], plan.parts(name)
    covariates: dict[str, Variable] = {}
    if metric.covariate:
        covariates[f"the column {metric.covariate!r}"] = Cell(metric.covariate, empty=0)
    if metric.cuped:
        covariates[f"{name!r} before exposure"] = _measure(plan, metric, -duration(metric.cuped), -1)
    return Measurement(
        kind=metric.kind,
        parts=tuple(_variable(plan, part) for part in parts),
        covariates=covariates,
        start=plan.start_of(name),
        delay=max(duration(part.conversion_window or "0s") for part in parts),
        min_visitors=plan.min_visitors,
    )


def _variable(plan: "Plan", part: Metric) -> Variable:
    if not part.events:
        return Cell(part.column or "", part.cap)
    return _measure(plan, part, duration(part.after or "0s"), duration(part.conversion_window or "0s"))


def _measure(plan: "Plan", part: Metric, start: int, end: int) -> Measure:
    kind, role = part.kind, plan.roles()["value"]
    assert isinstance(kind, FromEvents)
    logged = (part.value or role) if kind.reads else None
    sources = {"ids": f"distinct:{logged}", "amounts": "value" if logged == role else f"value:{logged}"}
    return Measure(kind, start, end, logged, kind.reads and sources[kind.reads], part.cap)
