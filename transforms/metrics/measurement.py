"""A metric as the stages use it: its kind, with every key of the plan worked out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...stats.arrays import Floats, Ints
from ...stats.estimates import Estimate
from ...stats.moments import Moments
from .kind import Kind
from .variables import Measure, Variable

STATUSES = ["ok", "collecting", "no_variance", "no_control"]


class Assessed(NamedTuple):
    """An estimate, with the index into STATUSES that says whether it can be tested."""

    estimate: Estimate
    status: Ints


@dataclass(frozen=True, kw_only=True)
class Measurement:
    kind: Kind
    parts: tuple[Variable, ...]
    covariates: dict[str, Variable]  # each under a phrase for the user
    start: int  # it counts the visitors first exposed from then on
    delay: int  # how long after exposure a visitor is counted
    min_visitors: int

    @property
    def measures(self) -> list[Measure]:
        """The running figures that its parts need."""
        return [part for part in self.parts if isinstance(part, Measure)]

    @property
    def measures_before(self) -> list[Measure]:
        """The figures from before exposure that its covariates need."""
        return [each for each in self.covariates.values() if isinstance(each, Measure)]

    def variables(self, visitors: pa.Table) -> list[Floats]:
        """Each visitor's parts, and then their covariates."""
        return [variable.of(visitors) for variable in (*self.parts, *self.covariates.values())]

    def assess(self, control: Moments, variant: Moments) -> Assessed:
        """The estimate at each pair of totals."""
        estimate = self.kind.estimate(control, variant, cuped=bool(self.covariates))
        ready = self.kind.is_ready(control, self.min_visitors) & self.kind.is_ready(
            variant, self.min_visitors
        )
        finite = np.isfinite(estimate.effect**2 / estimate.variance) & np.isfinite(estimate.variance)
        status = np.select(
            [control.n == 0, ~ready, ~finite],
            [STATUSES.index(name) for name in ("no_control", "collecting", "no_variance")],
        )
        return Assessed(estimate, status)
