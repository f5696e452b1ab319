"""The tests behind the doubts, against SciPy and plain loops."""

from itertools import combinations

import numpy as np
import pytest
from scipy.stats import binom, entropy, hypergeom

from peekproof.stats import balance
from peekproof.stats.agreement import agreement
from peekproof.stats.runs import Runs


def test_strata_close_at_each_20_visitors_of_a_series_but_never_within_an_instant():
    series, instants = Runs.of(np.array([0, 0, 0, 0, 1, 1, 1])), Runs.of(np.array([0, 1, 1, 2, 3, 4, 5]))
    found = balance.stratify(series, instants, np.array([15, 10, 10, 1, 12, 9, 1]), np.array([0, 29]))
    assert found.number.tolist() == [0, 0, 0, 1, 2, 3, 3]
    assert found.open.tolist() == [False, True, False, True]
    assert found.earlier.tolist() == [0, 35, 29, 41]
    tied = balance.stratify(
        Runs.even(1, 3), Runs.of(np.array([0, 1, 1])), np.array([20, 1, 1]), np.array([0])
    )
    assert tied.number.tolist() == [0, 1, 1]


@pytest.mark.parametrize(("n", "ones", "own"), [(20, 6, 7), (2, 1, 1), (1, 1, 1)])
def test_the_excess_has_the_hypergeometric_mean_and_variance(n, ones, own):
    found, chance = balance.excess(own, 1, n, ones, ones), hypergeom(n, ones, own)
    assert found == pytest.approx((1 - own * ones / n, chance.var() if n > 1 else 0))


@pytest.mark.parametrize("given", [{}, {"reach": 0.3}, {"reach": 2.5}])
def test_the_evidence_is_the_mean_of_bennetts_bets(given):
    bets, reach = 2.0 ** np.arange(-9, 11), given.get("reach", 1)
    with np.errstate(over="ignore"):
        cost = 4 * (np.expm1(bets * reach) - bets * reach) / reach**2
    expected = np.log(np.mean(np.exp([7 * bets - cost, -7 * bets - cost])))
    assert balance.log_evidence(7, 4, **given) == pytest.approx(expected)


@pytest.mark.parametrize(("count", "n"), [(2, 10), (7, 10), (9, 10), (10, 10)])
def test_the_tail_bound_is_chernoffs(count, n):
    expected = -n * entropy([count / n, 1 - count / n], [0.3, 0.7]) if count > 0.3 * n else 0
    assert balance.log_tail_bound(count, n, 0.3) == pytest.approx(expected)
    assert binom.logsf(count - 1, n, 0.3) <= expected + 1e-9


def test_agreement_matches_a_loop_over_pairs():
    groups = [[0], [1, 1], [0, 2, 0], [2, 2, 2, 2, 2, 0, 0], [1, 1, 1, 1, 0], [0, 1], [2, 2, 2]]
    arm, shared = np.concatenate(groups), groups[1:]
    found = agreement(Runs.of(np.repeat(np.arange(len(groups)), list(map(len, groups)))), arm)
    shares = np.bincount(arm) / len(arm)
    observed = np.mean([np.mean([a == b for a, b in combinations(own, 2)]) for own in shared])
    ratios = [0.2 + 0.8 * (len(set(own[:5])) == 1) / np.sum(shares ** len(own[:5])) for own in shared]
    assert found == pytest.approx((6, len(arm) - 1, observed, shares @ shares, np.log(ratios).sum()))
    assert found.kappa == pytest.approx((observed - shares @ shares) / (1 - shares @ shares))


def test_values_that_nobody_shares_and_a_single_arm_show_no_agreement():
    assert agreement(Runs.of(np.arange(4)), np.array([0, 1, 0, 1])) == (0, 0, 0, 1, 0)
    assert agreement(Runs.of(np.zeros(4)), np.zeros(4, int)).kappa == 0
