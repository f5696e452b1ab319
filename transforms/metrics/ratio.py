"""`ratio`: the mean of one value over the mean of another."""

from collections.abc import Iterator
from typing import Any

from ...stats import estimates
from ...stats.adjustment import adjusted
from ...stats.arrays import Bools
from ...stats.moments import Moments
from .kind import Kind, Part


class Ratio(Kind):
    misplaced = "put it on the ratio's numerator or denominator"

    numerator: Part = None
    denominator: Part = None

    def mistakes(self) -> Iterator[str]:
        if not (self.numerator and self.denominator):
            yield "a ratio needs `numerator` and `denominator`"

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.numerator, self.denominator

    def estimate(self, control: Moments, variant: Moments, *, cuped: bool) -> estimates.Estimate:
        if control.variables > 2:
            return adjusted(control, variant, ratio=True)
        return estimates.ratio(control, variant)

    def is_ready(self, arm: Moments, min_visitors: int) -> Bools:
        """A denominator that a handful of visitors make up would give a false certainty."""
        assert arm.m2_x is not None and arm.mean_x is not None
        contributors = arm.n / (1 + arm.m2_x / arm.n / arm.mean_x**2)
        return super().is_ready(arm, min_visitors) & (contributors >= min_visitors / 10)
