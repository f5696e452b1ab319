"""Simulated data, as arrays of runs by looks."""

import numpy as np
from numpy.random import Generator

from ...stats import msprt
from ...stats.arrays import Bools, Floats, Ints
from ...stats.estimates import Estimate
from ...stats.moments import Moments
from .figure import ALPHA

MIN_VISITORS = 100
SKEWED_MEAN = np.exp(1.5**2 / 2)  # of an amount from `sales`


def looks(first: float, last: float, count: int) -> Ints:
    """Sample sizes that grow geometrically, so that early looks are as dense as the data allow."""
    return np.unique(np.rint(np.geomspace(first, last, count)).astype(np.int64))


def normal_means(random: Generator, n: Ints, shape: tuple[int, ...]) -> Floats:
    """Running means of standard normal observations at the sizes `n`."""
    return np.cumsum(random.standard_normal((*shape, len(n))) * np.sqrt(np.diff(n, prepend=0)), axis=-1) / n


def by_run(cells: Moments, runs: int) -> Moments:
    """Each look's own moments, from flat to by run and look."""
    return cells.map(lambda column: column.reshape(runs, -1))


def conversions(random: Generator, arrivals: Ints, rate: Floats | float) -> Moments:
    """Each look's own moments, for visitors who convert at `rate`."""
    ones = random.binomial(arrivals, rate)
    mean = ones / np.maximum(arrivals, 1)
    return Moments(arrivals.astype(float), mean, ones * (1 - mean))


def sales(random: Generator, arrivals: Ints, rate: float, *, skewed: bool) -> Moments:
    """Each look's own moments, where a visitor buys at `rate`, for 1 or a lognormal amount with sigma 1.5."""
    n, buyers = arrivals.ravel().astype(float), random.binomial(arrivals, rate).ravel()
    total = squares = buyers.astype(float)
    if skewed:
        cell = np.repeat(np.arange(len(n)), buyers)
        amounts = random.lognormal(0, 1.5, len(cell))
        total, squares = np.bincount(cell, amounts, len(n)), np.bincount(cell, amounts**2, len(n))
    return by_run(Moments(n, total / n, np.maximum(squares - total**2 / n, 0)), len(arrivals))


def normal_values(random: Generator, arrivals: Ints, means: Floats) -> Moments:
    """Each look's own moments, for normal values of variance 1 that have these sample `means`."""
    n = np.broadcast_to(arrivals.astype(float), means.shape)
    return Moments(n, means, random.gamma((n - 1) / 2, 2))


def unguarded_misses(estimate: Estimate, variance: Floats, truth: float) -> Bools:
    """Where the bare mSPRT leaves out the true effect, to show what the job's own guards are for."""
    variance = np.where((estimate.n1 >= MIN_VISITORS) & (variance > 0), variance, np.nan)
    information = (estimate.var0 + estimate.var1) / 2 / variance
    log_ratio = msprt.log_likelihood_ratio((estimate.effect - truth) ** 2 / variance, information)
    return log_ratio >= -np.log(ALPHA)
