"""What the pipeline relies on: exact zeros, separate runs, and intervals that agree with q-values."""

import subprocess
import sys
from itertools import permutations
from typing import get_args

import numpy as np
import pytest
from scipy import stats as scipy

from peekproof.stats import estimates, msprt
from peekproof.stats.moments import Moments
from peekproof.stats.multiplicity import Correction, correct
from peekproof.stats.runs import Runs, ranges


def whole(values, x=None):
    return Moments.of(values, x, group=np.zeros(len(values), int), groups=1)


def test_runs_match_a_loop():
    random = np.random.default_rng(0)
    lengths = random.permutation([1, 1, 2, 3, 4, 7, 8, 9, 100])
    runs = Runs.of(np.repeat(np.arange(len(lengths)) % 2, lengths))
    values = random.integers(-99, 99, runs.size)
    pieces = np.split(values, lengths.cumsum()[:-1])
    for ufunc in (np.add, np.maximum):
        assert runs.reduce(ufunc, values).tolist() == [ufunc.reduce(piece) for piece in pieces]
        assert runs.accumulate(ufunc, values).tolist() == [x for p in pieces for x in ufunc.accumulate(p)]
    assert values[runs.lasts].tolist() == [piece[-1] for piece in pieces]
    assert ranges(np.array([5, 9, 0]), np.array([2, 0, 3])).tolist() == [5, 6, 0, 1, 2]


def test_a_huge_run_does_not_disturb_the_next():
    values = np.array([1e18, -3e18, 0.1, 0.4, 0.2])
    totals = Moments.each(values).running(Runs.of(np.array([0, 0, 1, 1, 1])))
    assert totals.m2[2:] == pytest.approx([n * values[2 : 2 + n].var() for n in (1, 2, 3)], rel=1e-12)


@pytest.mark.parametrize("constant", [0.1, 1 / 3, 1e9 + 0.1])
def test_a_constant_has_no_variance_in_any_merge_order(constant):
    parts = Moments.of(np.full(23, constant), group=np.arange(23) % 5 % 3, groups=3)
    for order in permutations(range(3)):
        shuffled, runs = parts[np.array(order)], Runs.of(np.zeros(3))
        for total in (shuffled.merged(runs), shuffled.running(runs)):
            assert (set(total.mean), set(total.m2)) == ({constant}, {0})


@pytest.mark.parametrize("estimator", [estimates.ratio, estimates.cuped])
def test_a_fixed_price_leaves_no_variance(estimator):
    orders = np.random.default_rng(0).poisson(2, (2, 500)).astype(float)
    assert estimator(*(whole(9.99 * x, x) for x in orders)).variance == 0


@pytest.mark.parametrize("sd", [0.2, 5])
def test_the_variance_is_the_larger_of_welchs_and_students(sd):
    random = np.random.default_rng(0)
    control, variant = random.normal(0, 1, 900), random.normal(1, sd, 100)
    estimate = estimates.plain(whole(control), whole(variant))
    t = min(abs(scipy.ttest_ind(variant, control, equal_var=equal).statistic) for equal in (True, False))
    assert abs(estimate.effect) / np.sqrt(estimate.variance) == pytest.approx([t], rel=1e-12)


@pytest.mark.parametrize("n", [100, 5000, 10**7])
def test_one_scale_gives_growthbooks_interval_for_equal_arms(n):
    """Its sequential interval, at the default tuning parameter of 5,000."""
    rho2 = (2 * np.log(20) + np.log(2 * np.log(20) + 1)) / 5000
    estimate = estimates.Estimate(*np.array([n, 1, 4, n, 1.1, 6]))
    total, s2 = 2 * n, 2 * (4 + 6)
    half = np.sqrt(s2 * 2 * (total * rho2 + 1) * np.log(20 * np.sqrt(total * rho2 + 1)) / (total**2 * rho2))
    z2 = msprt.critical_z2(0.05, estimate.information, [0.0796801335])
    assert np.sqrt(estimate.variance * z2) == pytest.approx(half, rel=1e-8)


@pytest.mark.parametrize("correction", get_args(Correction))
def test_q_is_within_alpha_exactly_when_the_interval_excludes_zero(correction):
    random = np.random.default_rng(0)
    z2, information = random.normal(0, 3, (2000, 8)) ** 2, 10 ** random.uniform(2, 7, (2000, 8))
    z2[random.random(z2.shape) < 0.2] = np.nan
    p = np.exp(-np.maximum(msprt.log_likelihood_ratio(z2, information), 0))
    q, level, _ = correct(p, alpha=0.05, correction=correction)
    assert 0.05 < np.mean(q <= 0.05) < 0.5
    np.testing.assert_array_equal(q <= 0.05, z2 >= msprt.critical_z2(level, information))


def test_the_formulas_load_neither_beam_nor_the_slow_parts_of_scipy():
    script = (
        "import sys; from peekproof.stats import estimates, lift, mixing, msprt, multiplicity, srm;"
        "print({'apache_beam', 'scipy.stats', 'scipy.optimize'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
