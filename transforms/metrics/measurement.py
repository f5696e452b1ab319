"""A metric as the stages use it: its kind, with every key of the plan worked out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa

from ...stats import clusters
from ...stats.arrays import Floats
from ...stats.moments import Moments
from .assessed import Assessed
from .buckets import Buckets
from .kind import Kind
from .variables import Measure, Variable


class Wait(NamedTuple):
    """A visitor is counted `delay` after their exposure, and with `to_end` not before the experiment ends."""

    delay: int = 0
    to_end: bool = False

    def __str__(self) -> str:
        return f"{self.delay} to the end" if self.to_end else str(self.delay)


@dataclass(frozen=True, kw_only=True)
class Measurement:
    kind: Kind
    parts: tuple[Variable, ...]
    covariates: dict[str, Variable]  # each under a phrase for the user
    cuped: bool  # the covariate is the metric's own, and not of [adjust]
    start: int  # it counts the visitors first exposed from then on
    wait: Wait
    min_visitors: int
    clustered: bool
    periods: dict[str, "Measurement"] = field(default_factory=dict)  # of `by_age`, by level

    @property
    def size(self) -> int:
        """The number of its variables."""
        return len(self.parts) + len(self.covariates)

    @cached_property
    def buckets(self) -> Buckets | None:
        return self.kind.buckets

    @property
    def measures(self) -> list[Measure]:
        """The running figures that its parts need."""
        return [part for part in self.parts if isinstance(part, Measure)]

    @property
    def measures_before(self) -> list[Measure]:
        """The figures from before exposure that its covariates need."""
        return [each for each in self.covariates.values() if isinstance(each, Measure)]

    @property
    def columns(self) -> list[str]:
        """The columns of the visitors' table that it reads."""
        return [variable.column for variable in (*self.parts, *self.covariates.values())]

    def variables(self, visitors: pa.Table) -> list[Floats]:
        """Each visitor's parts, and then their covariates."""
        return [variable.of(visitors) for variable in (*self.parts, *self.covariates.values())]

    def assess(self, control: Moments, variant: Moments) -> Assessed:
        """The estimate at each pair of totals."""
        arms = control.pick(range(self.size)), variant.pick(range(self.size))
        estimate = self.kind.estimate(*arms, cuped=self.cuped)
        ready = self.kind.is_ready(control, self.min_visitors) & self.kind.is_ready(
            variant, self.min_visitors
        )
        if self.clustered:
            estimate = clusters.clustered(estimate, *arms)
            ready &= (clusters.effective(control) >= clusters.FEWEST) & (
                clusters.effective(variant) >= clusters.FEWEST
            )
        if not self.covariates:
            return Assessed.of(estimate, ready)
        unadjusted = self.kind.estimate(*(arm.pick(range(len(self.parts))) for arm in arms), cuped=False)
        return Assessed.of(estimate, ready, unadjusted)
