"""The variance of a mean over visitors who were randomised in clusters, such as accounts.

With Y a cluster's total and N its size (its visitors, or its denominator), all that is needed of an arm
is ΣN, ΣN², ΣYN and ΣY². They travel as the sums of its `Moments`.
"""

from dataclasses import replace

import numpy as np

from .arrays import Floats
from .estimates import ROUNDING, Estimate
from .moments import Moments

FEWEST = 10  # effective clusters in each arm, for a test


def growth(value: Floats, size: Floats, total_before: Floats, size_before: Floats) -> dict[str, Floats]:
    """What each visitor adds to the sums, as they join their cluster.

    Args:
        value, size: The visitor's own value, and 1 or their denominator.
        total_before, size_before: The cluster's Y and N without them, and without any who join later.

    Returns:
        The terms by name, to be added up over visitors.

    >>> one = np.ones(2)
    >>> growth(np.array([3.0, 4.0]), one, np.array([0.0, 3.0]), np.array([0.0, 1.0]))["sum_yy"].sum().item()
    49.0
    """
    return {
        "sum_n": size,
        "sum_nn": size * (2 * size_before + size),
        "sum_yn": value * (size_before + size) + total_before * size,
        "sum_yy": value * (2 * total_before + value),
    }


def effective(arm: Moments) -> Floats:
    """How many clusters of equal size the arm's are worth: (ΣN)² / ΣN².

    >>> one = np.ones(1)
    >>> effective(Moments(4 * one, one, one, further={"sum_n": 4 * one, "sum_nn": 10 * one}))
    array([1.6])
    """
    return arm.further["sum_n"] ** 2 / arm.further["sum_nn"]


def clustered(estimate: Estimate, control: Moments, variant: Moments) -> Estimate:
    """`estimate` with the variances of its means taken over clusters, which must be independent.

    Args:
        estimate: A plain or a ratio's estimate, from the same moments.
        control, variant: Each arm's totals, with the sums of `growth`.

    Returns:
        An `Estimate` with the same means and visitors' variances. Its V is the larger of the plug-in and
        the pooled one, over the effective numbers of clusters.

    >>> one = np.ones(1)
    >>> sums = {"sum_n": 4 * one, "sum_nn": 8 * one, "sum_yn": 4 * one, "sum_yy": 4 * one}
    >>> arm = Moments(4 * one, one / 2, one, further=sums)  # two clusters: 1, 1 and 0, 0
    >>> clustered(Estimate(arm.n, arm.mean, one / 3, arm.n, arm.mean, one / 3), arm, arm).variance
    array([0.5])
    """

    def as_clusters(arm: Moments, mean: Floats) -> tuple[Floats, Floats, Floats]:
        sums, count = arm.further, effective(arm)
        squares = sums["sum_yy"] - 2 * mean * sums["sum_yn"] + mean**2 * sums["sum_nn"]
        squares = np.where(squares < ROUNDING * sums["sum_yy"], 0.0, squares)
        error = squares / sums["sum_n"] ** 2 * count / (count - 1)
        return count, mean, count * error

    over_clusters = Estimate(*as_clusters(control, estimate.mean0), *as_clusters(variant, estimate.mean1))
    return replace(estimate, errors=over_clusters.arm_variances)


def overlapping(arm: Moments, groups: Floats) -> Moments:
    """Safe sums for an arm that was merged from `groups` groups, which may have clusters in common.

    A cluster's square is at most `groups` times the sum of the squares of its pieces (Cauchy-Schwarz).

    >>> one = np.ones(1)
    >>> overlapping(Moments(one, one, one, further={"sum_n": one, "sum_nn": one}), 3 * one).further
    {'sum_n': array([1.]), 'sum_nn': array([3.])}
    """
    squares = ("sum_nn", "sum_yn", "sum_yy")
    return replace(
        arm, further={name: it * groups if name in squares else it for name, it in arm.further.items()}
    )
