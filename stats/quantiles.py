"""The difference of two quantiles, from histograms whose buckets are about 1% wide.

A visitor may have many values, so errors are taken over visitors. With S a visitor's values up to x and N
all of theirs, the share up to x is F = ΣS / ΣN, and its variance is Σ (S - F N)² / (ΣN)².
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .estimates import Estimate
from .runs import Runs, sort_order

# How two histograms' columns merge, and what an empty bucket holds.
MERGES = {
    "count": (np.add, 0.0),
    "squares": (np.add, 0.0),  # what the bucket adds to ΣS²
    "products": (np.add, 0.0),  # what it adds to ΣSN
    "visitors": (np.add, 0.0),  # those whose least value is here
    "low": (np.minimum, np.inf),
    "high": (np.maximum, -np.inf),
}
_PER_DOUBLING = 64
_ONE = 1100 * _PER_DOUBLING  # the bucket of 1, so that every positive float has a positive bucket
_REACH = 3  # standard errors either way, over which the slope of the quantile function is taken


def bucket_of(values: Floats) -> Ints:
    """Each value's bucket. They rise with the values, and 0 has one of its own.

    >>> np.diff(bucket_of(np.array([-2, -1, 0, 1, 1.001, 2]))) > 0
    array([ True,  True,  True, False,  True])
    """
    size = np.abs(np.where(values == 0, 1, values))
    return (np.sign(values) * (np.floor(_PER_DOUBLING * np.log2(size)) + _ONE)).astype(np.int64)


def terms(visitor: Ints, values: Floats) -> dict[str, Floats]:
    """What each value adds to the columns of its bucket.

    Args:
        visitor: Whose each value is. All of a visitor's values must be there.
        values: Finite numbers.

    Returns:
        An array for each name of `MERGES`.

    >>> terms(np.array([7, 7, 7]), np.array([30.0, 10.0, 20.0]))["squares"]
    array([5., 1., 3.])
    """
    order = sort_order(visitor * (8 * _ONE) + bucket_of(values))
    runs = Runs.of(visitor[order])
    rank, size = np.empty(len(values)), np.empty(len(values))
    rank[order] = np.arange(len(values)) - runs.spread(runs.starts)
    size[order] = runs.spread(runs.lengths)
    return {
        "count": np.ones(len(values)),
        "squares": 2 * rank + 1,
        "products": size,
        "visitors": (rank == 0).astype(float),
        "low": values,
        "high": values,
    }


class _Place(NamedTuple):
    """A point of a histogram: a bucket, and the share of it that lies below."""

    bucket: Ints
    part: Floats


class Histogram:
    """An arm's values, as the columns of `MERGES` with rising buckets along the last axis.

    Within a bucket, values are taken to lie evenly from its least to its greatest. So a bucket of ties
    gives their value exactly.

    >>> columns = terms(np.arange(4), np.array([-1.0, 0.0, 5.0, 9.0]))  # a bucket for each
    >>> Histogram(columns).quantile(0.6).item()
    5.0
    """

    def __init__(self, columns: Mapping[str, Floats]) -> None:
        self._columns = columns
        self._running = {name: np.cumsum(columns[name], axis=-1) for name in ("count", "squares", "products")}
        self.counts = self._running["count"]
        self.size = self.counts[..., -1]
        self.visitors = columns["visitors"].sum(axis=-1)  # those with a value

    def quantile(self, share: Floats | float) -> Floats:
        """The least value that `share` of all do not exceed; NaN if there are none."""
        bucket, part = _place(self.counts, share)
        low, high = _at(self._columns["low"], bucket), _at(self._columns["high"], bucket)
        return np.where(self.size > 0, low + part * (high - low), np.nan)

    def share(self, place: _Place) -> tuple[Floats, Floats]:
        """F at that place, and its variance."""

        def below(name: str) -> Floats:
            own = _at(self._columns[name], place.bucket)
            return _at(self._running[name], place.bucket) - (1 - place.part) * own

        share = below("count") / self.size
        spread = (
            below("squares") - 2 * share * below("products") + share**2 * self._running["products"][..., -1]
        )
        return share, np.maximum(spread, 0) / self.size**2

    def variance(self, share: float) -> Floats:
        """The variance of the quantile. Where it could jump a gap in the values, its interval must too."""
        reach = _REACH * np.sqrt(self.share(_place(self.counts, share))[1])
        low, high = self.quantile(share - reach), self.quantile(share + reach)
        below = np.maximum.accumulate(self._columns["high"], axis=-1)[..., :-1]
        above = self._columns["low"][..., 1:]
        within = (below >= low[..., None]) & (above <= high[..., None])
        gap = np.where(within, above - below, 0).max(axis=-1, initial=0)
        return (np.maximum((high - low) / 2, gap) / _REACH) ** 2


def difference(control: Histogram, variant: Histogram, share: float, n0: Floats, n1: Floats) -> Estimate:
    """The difference of two arms' quantiles.

    Where values are tied or have gaps, a quantile jumps and its own variance says little. So V is raised
    until z is no larger than that of the arms' shares below the pooled quantile, which never jump.

    Args:
        control, variant: Histograms with the same buckets, of independent visitors.
        share: Which quantile, between 0 and 1.
        n0, n1: The arms' visitors, with or without a value.

    Returns:
        An `Estimate` whose means are the quantiles, and whose `information` is 1 / (1/n0 + 1/n1).

    >>> values, n = np.arange(1.0, 41.0), np.array(20.0)
    >>> def arm(chosen):
    ...     columns = terms(np.arange(40), values)  # a bucket for each
    ...     return Histogram({name: np.where(chosen, it, MERGES[name][1]) for name, it in columns.items()})
    >>> difference(arm(values % 2 == 1), arm(values % 2 == 0), 0.5, n, n).effect.item()
    1.0
    """

    def compared(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> Estimate:
        """From each arm's figure and its variance, with the larger of the plug-in and the pooled V."""
        m0, m1 = control.visitors, variant.visitors
        return Estimate(m0, first[0], m0 * first[1], m1, second[0], m1 * second[1])

    own = compared(*((arm.quantile(share), arm.variance(share)) for arm in (control, variant)))
    pooled = _place(control.counts + variant.counts, share)
    shares = compared(control.share(pooled), variant.share(pooled))
    z2 = np.maximum(shares.effect**2 / shares.variance, 1e-6)  # at 0, V would be infinite
    variance = np.fmax(own.variance, own.effect**2 / z2)

    with np.errstate(invalid="ignore"):  # 0 / 0, where neither quantile can move
        part = np.where(own.variance > 0, own.arm_variances[0] / own.variance, n1 / (n0 + n1))
    each = variance / (1 / n0 + 1 / n1)
    return Estimate(n0, own.mean0, each, n1, own.mean1, each, errors=(part * variance, (1 - part) * variance))


def _place(counts: Floats, share: Floats | float) -> _Place:
    """Where running `counts` reach `share` of their total."""
    # Rounding must not take an exact count into the next bucket, nor a share of 0 into an empty one.
    rank = np.clip(np.nan_to_num(share), 1e-12, 1) * counts[..., -1] * (1 - 1e-14)
    bucket = np.argmax(counts >= rank[..., None], axis=-1)
    before = np.where(bucket > 0, _at(counts, bucket - 1), 0.0)
    return _Place(bucket, (rank - before) / (_at(counts, bucket) - before))


def _at(columns: Floats, bucket: Ints) -> Floats:
    columns = np.broadcast_to(columns, (*bucket.shape, columns.shape[-1]))
    return np.take_along_axis(columns, bucket[..., None], axis=-1)[..., 0]
