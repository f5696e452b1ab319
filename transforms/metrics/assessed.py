"""An estimate, with whether it can be tested."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...stats.arrays import Bools, Floats, Ints
from ...stats.estimates import Estimate

STATUSES = ["ok", "collecting", "no_variance", "no_control"]


class Assessed(NamedTuple):
    """Arrays of one shape. From `n0` on they are the fields of an `Estimate`."""

    status: Ints  # an index into STATUSES
    cap: Floats  # NaN without a percentile cap
    variance_removed: Floats  # by covariates, as a share of V without them
    n0: Floats
    mean0: Floats
    var0: Floats
    n1: Floats
    mean1: Floats
    var1: Floats
    shared: Floats
    error0: Floats
    error1: Floats

    @classmethod
    def of(cls, estimate: Estimate, ready: Bools, unadjusted: Estimate | None = None) -> Self:
        """`ready` says where both arms have enough data. `unadjusted` is the estimate without covariates."""
        finite = np.isfinite(estimate.effect**2 / estimate.variance) & np.isfinite(estimate.variance)
        status = np.select(
            [estimate.n0 == 0, ~ready, ~finite],
            [STATUSES.index(name) for name in ("no_control", "collecting", "no_variance")],
        )
        control = estimate.n0, estimate.mean0, estimate.var0
        variant = estimate.n1, estimate.mean1, estimate.var1
        removed = (
            np.where(status == 0, 1 - estimate.variance / unadjusted.variance, np.nan)
            if unadjusted
            else np.nan
        )
        fields = np.nan, removed, *control, *variant, estimate.shared, *estimate.arm_variances
        return cls(status, *(np.broadcast_to(field, status.shape) for field in fields))

    @classmethod
    def joined(cls, parts: Iterable[Self], axis: int = 0) -> Self:
        return cls(*(np.concatenate(fields, axis) for fields in zip(*parts, strict=True)))

    def map(self, function: Callable[[NDArray], NDArray]) -> Self:
        """The result of rearranging each array with `function`."""
        return type(self)(*map(function, self))

    @property
    def estimate(self) -> Estimate:
        errors = self.error0, self.error1
        return Estimate(self.n0, self.mean0, self.var0, self.n1, self.mean1, self.var1, self.shared, errors)
