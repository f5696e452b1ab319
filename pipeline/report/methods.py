"""What a metric's figures are, and how they were worked out, in words."""

from collections.abc import Iterator
from typing import NamedTuple

from ...transforms.metrics.ratio import Ratio
from ...transforms.metrics.time import Time
from ...transforms.plan import Plan
from .numerals import count, joined, ordinal, share
from .records import Comparison

_LEAST_REMOVED = 0.01  # of the variance, to be worth a sentence


class Saving(NamedTuple):
    """The share of a comparison's variance that covariates `removed`, and the visitors that it has."""

    metric: str
    variant: str
    removed: float
    counted: int

    @property
    def visitors(self) -> int:
        """How many more visitors the same precision would take without covariates."""
        return round(self.counted * self.removed / (1 - self.removed))

    def sentence(self) -> str:
        if self.removed < _LEAST_REMOVED:
            return f"Covariates removed under {share(_LEAST_REMOVED)} of the variance."
        return f"Covariates removed {self.removed:.0%} of the variance, which saves {self.saved()}."

    def saved(self) -> str:
        return f"about {count(round(float(f'{self.visitors:.2g}')), 'visitor')}"


def statistic(plan: Plan, metric: str) -> str:
    """What `mean_control` and `mean_variant` hold, such as "mean" or "95th percentile"."""
    settings = plan.metrics[metric]
    if settings.quantile:
        return "median" if settings.quantile == 0.5 else f"{ordinal(100 * settings.quantile)} percentile"
    return "ratio" if isinstance(settings.kind, Ratio) else "mean"


def is_time(plan: Plan, metric: str) -> bool:
    """Whether the metric's figures are seconds until an event."""
    parts = plan.parts(metric)
    return len(parts) == 1 and isinstance(parts[0].kind, Time)


def remarks(plan: Plan, metric: str) -> list[str]:
    """What goes beside a metric's name: any role but goal, a quantile, and a unit."""
    settings = plan.metrics[metric]
    found = [] if settings.role == "goal" else [settings.role]
    if settings.quantile:
        found.append(statistic(plan, metric))
    if is_time(plan, metric):
        found.append("seconds")
    return found


def about_cap(row: Comparison) -> list[str]:
    """A remark on the row's percentile cap, if it has one."""
    return [] if row["cap"] is None else [f"capped at {row['cap']:,.12g}"]


def about_metric(plan: Plan, metric: str) -> Iterator[str]:
    """What a reader must know of the metric to read its figures."""
    settings = plan.metrics[metric]
    if settings.quantile:
        yield f"The {statistic(plan, metric)} is over {'events' if settings.events else 'visitors'}."
    if is_time(plan, metric):
        yield "A visitor without the event counts as the whole conversion window."
    if isinstance(settings.cap, str):
        yield f"The cap is chosen at each look, so that {settings.cap} of the positive values are within it."
    if settings.direction == "down":
        yield "Less is better."
    if settings.margin:
        yield f"Margin: {share(settings.margin)}."


def about_clusters(plan: Plan) -> str:
    """Says that the unit of randomisation is not the visitor; or nothing."""
    if not plan.columns.cluster:
        return ""
    return (
        f"Randomised by {plan.columns.cluster!r}: the tests go by these clusters, though the counts are "
        "visitors. There is no early look for harm."
    )


def about_savings(savings: list[Saving]) -> str:
    """Sums up what covariates have saved an experiment; or nothing."""
    if not savings:
        return ""
    worthwhile = [saving for saving in savings if saving.removed >= _LEAST_REMOVED]
    if not worthwhile:
        return savings[0].sentence()
    several = len({saving.variant for saving in savings}) > 1

    def one(saving: Saving) -> str:
        variant = f" for {saving.variant!r}" if several else ""
        return f"{saving.removed:.0%} of the variance of {saving.metric!r}{variant} (saving {saving.saved()})"

    return f"Covariates removed {joined(map(one, worthwhile), 4)}."
