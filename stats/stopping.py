"""When a sequential test stops: the paper's (M, alpha) user, and two rival boundaries."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Bools, Floats


class Stop(NamedTuple):
    n: Floats
    rejected: Bools


def stop(p: ArrayLike, n: ArrayLike, *, horizon: float, alpha: float) -> Stop:
    """Stops at the first look with p <= alpha, or gives up at `horizon` observations.

    Looks lie along the last axis of `p`, at the rising sample sizes `n`.
    """
    n = np.asarray(n, float)
    crossed = (np.asarray(p) <= alpha) & (n <= horizon)
    rejected = np.asarray(crossed.any(axis=-1))
    return Stop(np.where(rejected, n[crossed.argmax(axis=-1)], min(horizon, n[-1])), rejected)


def r70(n: ArrayLike, alpha: float) -> Floats:
    """The bound on the mean of n unit-variance observations that the paper takes from Robbins (1970)."""
    n = np.asarray(n, float)
    return np.sqrt(2 * (n + 1) / n * np.log((n + 1) / (2 * alpha)) / n)


def k14(n: ArrayLike, alpha: float) -> Floats:
    """The same from Kaufmann, Cappé and Garivier (2014), by the law of the iterated logarithm."""
    n, surprise = np.asarray(n, float), -np.log(alpha)
    return np.sqrt(2 * (surprise + 3 * np.log(surprise) + 1.5 * np.log(np.log(np.e * n))) / n)
