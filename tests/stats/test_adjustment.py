"""Regression adjustment from moments, against the naive look on the visitors themselves."""

import numpy as np
import pytest
from naive_looks import Observation, compare_means

from peekproof.stats.adjustment import adjusted
from peekproof.stats.moments import Moments


def visitors(size, seed):
    """A value, a denominator, two covariates in unlike units, their sum, and a constant."""
    random = np.random.default_rng(seed)
    x, z = random.gamma(4, 1 + seed, size), random.normal(size=size)
    y, orders = random.normal(2 * x - z, 1 + 3 * seed), random.normal(9 + x + z)
    return np.column_stack([y, orders, 1e-4 * x, 1e4 * z, x + z, np.full(size, 3.0)])


def moments(rows):
    return Moments.of_variables(list(rows.T), group=np.zeros(len(rows), int), groups=1)


@pytest.mark.parametrize("ratio", [False, True])
@pytest.mark.parametrize("sizes", [(40, 12), (12, 40)])
def test_the_estimate_matches_the_naive_look(ratio, sizes):
    pair = [visitors(size, seed) for seed, size in enumerate(sizes)]
    found = adjusted(*map(moments, pair), **({"ratio": True} if ratio else {}))
    observations = [[Observation(0, "", *np.split(row, [1 + ratio])) for row in rows] for rows in pair]
    look = compare_means(*observations, 2, pay_for_slopes=True)
    figures = [found.mean0, found.mean1, found.variance, found.arm_variances[0], found.shared]
    np.testing.assert_allclose(np.ravel(figures), [*look[:4], look.shared], rtol=1e-6)
    assert (found.n0, found.n1, found.information) == pytest.approx((*sizes, look.spread / look.v))


@pytest.mark.parametrize("sizes", [(0, 9), (9, 0), (1, 9), (9, 1)])
def test_an_empty_arm_leaves_the_other_as_it_is_and_a_lone_visitor_is_adjusted(sizes):
    pair = [visitors(size, seed)[:, [0, 2]] for seed, size in enumerate(sizes)]
    y, x = np.vstack(pair).T
    with np.errstate(invalid="ignore", divide="ignore"):
        found = adjusted(*map(moments, pair))
    if min(sizes):
        design = np.column_stack([np.repeat([0, 1], sizes), x, np.ones(len(x))])
        assert found.effect == pytest.approx(np.linalg.lstsq(design, y)[0][0])
    else:
        assert found.mean0 + found.mean1 == pytest.approx(y.mean())


@pytest.mark.parametrize(("sizes", "tested"), [((2, 2), False), ((2, 3), True)])
def test_a_variance_needs_more_visitors_than_the_fit_has_terms(sizes, tested):
    pair = [visitors(size, seed)[:, [0, 2, 3]] for seed, size in enumerate(sizes)]
    with np.errstate(divide="ignore", invalid="ignore"):
        assert np.isfinite(adjusted(*map(moments, pair)).variance) == tested


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1e9])
@pytest.mark.parametrize("ratio", [False, True])
def test_only_a_perfect_fit_leaves_no_variance_in_any_unit(unit, ratio):
    pair = [visitors(50, seed)[:, [0, 1, 2, 3] if ratio else [0, 2, 3]] for seed in (0, 1)]
    for rows in pair:
        rows[:, : 1 + ratio] *= unit
    assert adjusted(*map(moments, pair), ratio=ratio).variance > 0
    for rows in pair:
        rows[:, 0] = 9.99 * rows[:, 1]
    assert adjusted(*map(moments, pair), ratio=ratio).variance == 0


def least_squares(pair):
    rows = np.vstack(pair)
    design = np.column_stack([np.repeat([0, 1], list(map(len, pair))), np.ones(len(rows)), rows[:, 1:]])
    return np.linalg.lstsq(design, rows[:, 0])[0][0]


def test_a_fit_with_nothing_to_spare_has_no_variance_whatever_rounding_leaves():
    for seed in range(10):
        pair = [visitors(2, seed + arm)[:, [0, 2, 3]] for arm in (0, 1)]
        pair[0][:, 0] = 1
        with np.errstate(divide="ignore", invalid="ignore"):
            assert np.isnan(adjusted(*map(moments, pair)).var0)


def test_each_of_several_groups_is_adjusted_by_a_covariate_in_a_tiny_unit():
    pairs = [[visitors(20, seed + arm)[:, [0, 2]] for arm in (0, 1)] for seed in (0, 2)]
    arms = (Moments.joined([moments(pair[arm] * [1, 1e-6]) for pair in pairs]) for arm in (0, 1))
    assert adjusted(*arms).effect == pytest.approx(list(map(least_squares, pairs)))


@pytest.mark.parametrize(("eigenvalue", "counts"), [(0.6e-10, False), (1.6e-10, True)])
def test_a_covariate_that_all_but_repeats_another_counts_only_above_rounding(eigenvalue, counts):
    """In each arm x and z are orthogonal and of one size, and z explains most of y."""
    x, z, noise = np.array([[1.0, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
    near = np.sqrt(2 * eigenvalue)
    pair = [np.column_stack([x + z + arm + noise / 9, x, x + near * (z + arm)]) for arm in (0, 1)]
    assert adjusted(*map(moments, pair)).effect == pytest.approx(0 if counts else 1, abs=1e-4)
