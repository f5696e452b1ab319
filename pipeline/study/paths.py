"""Simulated data, as arrays of runs by looks."""

import numpy as np
from numpy.random import Generator

from ...stats.arrays import Floats, Ints
from ...stats.moments import Moments
from ...stats.runs import Runs


def looks(first: float, last: float, count: int) -> Ints:
    """Sample sizes that grow geometrically, so that early looks are as dense as the data allow."""
    return np.unique(np.rint(np.geomspace(first, last, count)).astype(np.int64))


def normal_means(random: Generator, n: Ints, shape: tuple[int, ...]) -> Floats:
    """Running means of standard normal observations at the sizes `n`."""
    return np.cumsum(random.standard_normal((*shape, len(n))) * np.sqrt(np.diff(n, prepend=0)), axis=-1) / n


def running(cells: Moments, runs: int) -> Moments:
    """From each look's own moments, flat, to the totals so far."""
    totals = cells.running(Runs(np.arange(runs) * (len(cells.n) // runs), len(cells.n)))
    return Moments(**{name: column.reshape(runs, -1) for name, column in totals.columns().items()})


def purchases(random: Generator, arrivals: Ints, rate: float, *, skewed: bool) -> Moments:
    """An arm in which a visitor buys at `rate`, for 1 or for a lognormal amount with sigma 1.5."""
    n, buyers = arrivals.ravel().astype(float), random.binomial(arrivals, rate).ravel()
    total = squares = buyers.astype(float)
    if skewed:
        cell = np.repeat(np.arange(len(n)), buyers)
        amounts = random.lognormal(0, 1.5, len(cell))
        total, squares = np.bincount(cell, amounts, len(n)), np.bincount(cell, amounts**2, len(n))
    return running(Moments(n, total / n, np.maximum(squares - total**2 / n, 0)), len(arrivals))
