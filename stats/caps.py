"""A cap at a percentile of the positive values, exact from moments that are kept by bucket.

The caps that can be chosen are the numbers of two significant digits. A value's bucket is the least of
those that it does not exceed, and bucket 0 holds the values that are not positive.
"""

from functools import cache

import numpy as np

from .arrays import Bools, Floats, Ints
from .moments import Moments, comoment_name

_SLACK = 1e-12  # a total that was added up in another order must stay in its bucket


@cache
def _caps() -> Floats:
    numbers = (float(f"{digits}e{power}") for power in range(-160, 160) for digits in range(10, 100))
    return np.array([0.0, *numbers, np.inf])


def bucket_of(values: Floats) -> Ints:
    """Each value's bucket.

    >>> cap_of(bucket_of(np.array([-3, 0, 0.3, 12, 12.01, 995])))
    array([0.0e+00, 0.0e+00, 3.0e-01, 1.2e+01, 1.3e+01, 1.0e+03])
    """
    buckets, positive = np.zeros(len(values), np.int64), np.flatnonzero(values > 0)
    buckets[positive] = np.searchsorted(_caps(), values[positive] * (1 - _SLACK))
    return buckets


def cap_of(buckets: Ints) -> Floats:
    """The greatest value of each bucket.

    >>> cap_of(bucket_of(np.array([4321.0])))
    array([4400.])
    """
    return _caps()[buckets]


def choose(buckets: Ints, counts: Floats, share: float) -> Ints:
    """The first bucket by which `share` of the positive values are reached, or 0 if there are none.

    Args:
        buckets: In rising order.
        counts: The values in each, along the last axis.
        share: Above 0, and at most 1.

    >>> choose(np.array([0, 5, 7, 9]), np.array([[900.0, 90, 9, 1], [900, 0, 0, 0]]), 0.99)
    array([7, 0])
    """
    reached = np.cumsum(counts * (buckets > 0), axis=-1)
    total = reached[..., -1:]
    first = np.argmax(reached >= share * total * (1 - _SLACK), axis=-1)
    return np.where(total[..., 0] > 0, buckets[first], 0)


def capped(moments: Moments, over: Bools, cap: float) -> Moments:
    """`moments` with the first variable set to `cap` in the groups that are `over` it.

    >>> capped(Moments.each([1.0, 50.0]), np.array([False, True]), 10).mean
    array([ 1., 10.])
    """
    columns = moments.columns()
    columns["mean"] = np.where(over, cap, moments.mean)
    for name in (comoment_name(0, variable) for variable in range(moments.variables)):
        columns[name] = np.where(over, 0.0, columns[name])
    return Moments.named(columns)
