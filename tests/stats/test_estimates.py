"""Estimates and Cochran's weights from moments, against the naive loop on the visitors themselves."""

import numpy as np
import pytest
from naive_looks import Observation, arms, compare_means

from peekproof.stats import estimates, strata
from peekproof.stats.moments import Moments


def visitors(size, seed, sd=1):
    """A row of three related variables for each visitor."""
    random = np.random.default_rng(seed)
    x = random.gamma(4, 1 + seed, size)
    return np.column_stack([2 * x + random.normal(seed, sd, size), x, x + random.normal(size=size)])


def moments(rows, window=0, windows=1):
    return Moments.of_variables(list(rows.T), group=np.zeros(len(rows), int) + window, groups=windows)


@pytest.mark.parametrize("sds", [(1, 30), (30, 1)])
@pytest.mark.parametrize(
    ("estimator", "values", "covariates"),
    [(estimates.plain, [0], []), (estimates.ratio, [0, 1], []), (estimates.cuped, [0], [1])],
)
@pytest.mark.parametrize("sizes", [(40, 12), (12, 40)])
def test_an_estimate_matches_the_naive_look(estimator, values, covariates, sds, sizes):
    pair = [visitors(size, seed, sd) for seed, (size, sd) in enumerate(zip(sizes, sds, strict=True))]
    found = estimator(*(moments(rows[:, values + covariates]) for rows in pair))
    look = compare_means(
        *([Observation(0, "", it[values], it[covariates]) for it in rows] for rows in pair), 2
    )
    figures = [found.mean0, found.mean1, found.variance, found.arm_variances[0], found.information]
    np.testing.assert_allclose(np.ravel(figures), [*look[:4], look.spread / look.v])
    assert found.shared == pytest.approx(look.shared)


def test_cuped_is_plain_where_the_covariate_is_constant_or_an_arm_is_empty():
    pair = [visitors(20, seed)[:, :2] for seed in (0, 1)]
    nobody = moments(pair[0][:0])
    with np.errstate(invalid="ignore"):
        assert estimates.cuped(nobody, moments(pair[1])).mean1 == pytest.approx(pair[1][:, 0].mean())
        assert estimates.cuped(moments(pair[0]), nobody).mean0 == pytest.approx(pair[0][:, 0].mean())
    constant = [moments(rows * [1, 0] + [0, level]) for level, rows in enumerate(pair)]
    adjusted, plain = estimates.cuped(*constant), estimates.plain(*constant)
    assert (adjusted.effect, adjusted.variance) == (plain.effect, plain.variance)


@pytest.mark.parametrize("sizes", [(20, 20), (1, 20), (20, 1)])
def test_cuped_adjusts_a_lone_visitor_too_and_with_a_covariate_in_any_unit(sizes):
    pair = [visitors(size, seed)[:, :2] for seed, size in enumerate(sizes)]
    y, x = np.vstack(pair).T
    design = np.column_stack([np.repeat([0, 1], sizes), x, np.ones(len(x))])
    with np.errstate(invalid="ignore"):
        found = estimates.cuped(*(moments(rows * [1, 1e-4]) for rows in pair))
    assert found.effect == pytest.approx(np.linalg.lstsq(design, y)[0][0])


@pytest.mark.parametrize("estimator", [estimates.ratio, estimates.cuped])
def test_a_second_variable_is_required(estimator):
    with pytest.raises(ValueError, match="no second variable"):
        estimator(Moments.each([1.0]), Moments.each([1.0]))


def test_the_difference_of_two_effects_adds_their_variances():
    first, second = estimates.Estimate(10, 1, 1, 10, 4, 2), estimates.Estimate(20, 2, 4, 20, 3, 8)
    assert estimates.difference(first, second) == pytest.approx((2, 0.9, 3.75 / 0.9))


def test_cochrans_weights_match_the_naive_loop():
    """Some windows lack an arm, or have only one or two visitors in it."""
    sizes = [[0, 4, 9, 1, 1, 30, 2], [3, 0, 1, 7, 1, 11, 2]]
    windows = [np.repeat(np.arange(7), own) for own in sizes]
    pair = [visitors(len(own), seed) + own[:, None] for seed, own in enumerate(windows)]
    found = strata.stratified(*(moments(*own, 7) for own in zip(pair, windows, strict=True)))
    assert [arm.n[:2].tolist() for arm in found] == [[0, 0], [0, 0]]
    for last in range(2, 7):
        observations = [
            [Observation(window, "", row, []) for row, window in zip(*own, strict=True) if window <= last]
            for own in zip(pair, windows, strict=True)
        ]
        for arm, expected in zip(found, arms(*observations), strict=True):
            spreads = (expected.n - 1) * expected.covariance
            columns = {"n": expected.n, "mean": expected.mean[0], "mean_2": expected.mean[2]}
            columns |= {"m2": spreads[0, 0], "cross": spreads[0, 1], "cross_1_2": spreads[1, 2]}
            assert {name: arm.columns()[name][last] for name in columns} == pytest.approx(columns)


def test_a_window_without_a_variance_borrows_that_of_the_others():
    arm = Moments(np.array([11.0, 11.0]), np.zeros(2), np.array([30, np.nan]))
    assert strata.stratified(arm, arm)[0].m2[-1] == pytest.approx(3 * 21)


def test_steady_arms_keep_their_whole_counts():
    control, variant = (Moments(np.full(50, n), np.zeros(50), np.zeros(50)) for n in (7.0, 3.0))
    assert strata.stratified(control, variant)[0].n.tolist() == list(range(7, 357, 7))


def test_each_row_of_windows_is_weighed_by_itself():
    arm = Moments(np.full((2, 2), 4.0), np.array([[1.0, 3.0], [10.0, 30.0]]), np.ones((2, 2)))
    assert strata.stratified(arm, arm)[0].mean.tolist() == [[1, 2], [10, 20]]
