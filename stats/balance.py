"""An always-valid test that a visitor's arm is independent of something that was fixed before it.

Visitors are compared only within strata of neighbours in time, so a split may change. Within a stratum
the arms are a random permutation. An arm's excess over its share of the stratum's total therefore has
mean 0 and a known variance, and Bennett's inequality turns the sum over strata into a supermartingale.
For values of 0 and 1 that is exact, since a hypergeometric count is a sum of independent coin tosses.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .arrays import Bools, Floats, Ints
from .runs import Runs

LEVEL = 0.001  # of each experiment's test
STRATUM = 20  # visitors; conditioning on a stratum's totals costs the evidence of one
_BETS = 2.0 ** np.arange(-9, 11)  # the λ that are mixed, each with both signs


class Strata(NamedTuple):
    """Each row's stratum, and two facts about each stratum."""

    number: Ints
    open: Bools  # it is the last of its series, and may still grow
    earlier: Ints  # the series' visitors in the strata before it


class Excess(NamedTuple):
    excess: Floats
    variance: Floats


def stratify(series: Runs, instants: Runs, visitors: Ints, earlier: Ints) -> Strata:
    """Cuts each series into strata of about `STRATUM` visitors, and never within an instant.

    Args:
        series: Runs of rows that are in order of time.
        instants: Runs of the rows with one series and time.
        visitors: How many each row stands for.
        earlier: For each series, its visitors in strata that were closed before these rows.

    >>> rows = Runs.of(np.zeros(4)), Runs.of(np.array([1, 2, 2, 3]))
    >>> stratify(*rows, np.array([15, 10, 10, 1]), np.array([0])).number
    array([0, 0, 0, 1])
    """
    before = np.cumsum(visitors) - visitors
    before += series.spread(earlier - before[series.starts])
    changes = np.flatnonzero(np.diff(before[instants.starts] // STRATUM))
    begins = np.zeros(len(visitors), bool)
    begins[series.starts] = begins[instants.starts[changes + 1]] = True
    strata = Runs(np.flatnonzero(begins), len(visitors))
    number = strata.spread(np.arange(len(strata.starts)))
    is_open = np.zeros(len(strata.starts), bool)
    is_open[number[series.lasts]] = True
    return Strata(number, is_open, before[strata.starts])


def excess(own_n: NDArray, own_total: NDArray, n: NDArray, total: NDArray, squares: NDArray) -> Excess:
    """How far an arm's total lies above its share of the stratum's, and the variance of that by chance.

    `n`, `total` and `squares` are the count, the sum and the sum of squares of the whole stratum.

    >>> excess(*np.array([5, 4, 10, 4, 4])).excess.item()
    2.0
    """
    scatter = np.maximum(squares - total**2 / n, 0)
    return Excess(own_total - own_n * total / n, own_n * (n - own_n) / (n * np.maximum(n - 1, 1)) * scatter)


def log_evidence(excess: ArrayLike, variance: ArrayLike, reach: ArrayLike = 1.0) -> Floats:
    """The log of an e-value, from the sums of `excess` and `variance` over strata.

    `reach` bounds how far a value lies from its stratum's mean.

    >>> log_evidence([0, 30, -60], 100).round(1)
    array([-1.2,  0.9, 11.5])
    """
    excess, variance, reach = np.broadcast_arrays(excess, variance, np.maximum(reach, 1e-6))
    scaled = np.minimum(_BETS * reach[..., None], 500)
    cost = (variance / reach**2)[..., None] * (np.expm1(scaled) - scaled)
    gain = _BETS * excess[..., None]
    terms = np.where(scaled < 500, np.logaddexp(gain, -gain) - cost, -np.inf)
    return np.logaddexp.reduce(terms, axis=-1) - np.log(2 * len(_BETS))


def log_tail_bound(count: int, n: int, share: float) -> float:
    """Chernoff's bound on the log of the chance that `count` or more of `n` fall in an arm of that `share`.

    >>> round(log_tail_bound(10, 10, 0.5), 2)
    -6.93
    """
    if count <= n * share:
        return 0.0
    rest = (n - count) * np.log((n - count) / (n * (1 - share))) if count < n else 0.0
    return -float(count * np.log(count / (n * share)) + rest)
