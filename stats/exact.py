"""mSPRTs that are exact at every sample size. Each gives log Λ, for `msprt.always_valid_p`.

Observations must be independent draws from the named distribution.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln, gammaln, xlog1py, xlogy

from .arrays import Floats


def normal(n: ArrayLike, mean: ArrayLike, *, null: float, variance: float, mixing_variance: float) -> Floats:
    """One stream with a known `variance`, against the mean `null`; the mixture is normal about `null`."""
    information = np.asarray(n, float) / variance
    k = mixing_variance * information
    return k / (1 + k) * information * (np.asarray(mean) - null) ** 2 / 2 - np.log1p(k) / 2


def bernoulli(n: ArrayLike, successes: ArrayLike, *, null: float, a: float = 1, b: float = 1) -> Floats:
    """One stream of 0s and 1s, against the rate `null`; the mixture is Beta(a, b)."""
    ones = np.asarray(successes, float)
    zeros = np.asarray(n, float) - ones
    return betaln(a + ones, b + zeros) - betaln(a, b) - xlogy(ones, null) - xlog1py(zeros, -null)


def poisson(n: ArrayLike, total: ArrayLike, *, null: float, shape: float, rate: float) -> Floats:
    """One stream of counts, against the mean `null`; the mixture is Gamma(shape, rate)."""
    n, total = np.asarray(n, float), np.asarray(total, float)
    mixture = (
        gammaln(shape + total) - gammaln(shape) + shape * np.log(rate) - (shape + total) * np.log(rate + n)
    )
    return mixture - xlogy(total, null) + n * null


def two_normal(
    n0: ArrayLike,
    n1: ArrayLike,
    effect: ArrayLike,
    *,
    variance: float,
    mixing_variance: float,
    null: float = 0,
) -> Floats:
    """Two streams that share a known `variance`, against a difference in means of `null`.

    Which arm comes next must not depend on the values seen.
    """
    n = 1 / (1 / np.asarray(n0, float) + 1 / np.asarray(n1, float))
    return normal(n, effect, null=null, variance=variance, mixing_variance=mixing_variance)
