"""Percentile caps, clusters and quantiles from their bounded summaries, against the values themselves."""

import numpy as np
import pytest
from naive_looks import Observation, compare_clusters, larger_of_two, percentile_cap

from peekproof.stats import caps, clusters, estimates, quantiles
from peekproof.stats.moments import Moments


@pytest.mark.parametrize("percent", ["7%", "50%", "99%", "100%"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_cap_and_the_moments_under_it_are_exact(percent, unit):
    random = np.random.default_rng(0)
    y, x = np.r_[-4, 0, 0, 0.1 + 0.2, 10, 99, random.lognormal(2, 2, 97)] * unit, random.normal(size=103)
    buckets, place = np.unique(caps.bucket_of(y), return_inverse=True)
    moments = Moments.of(y, x, group=place, groups=len(buckets))
    chosen = caps.choose(buckets, moments.n, float(percent[:-1]) / 100)
    cap = percentile_cap(y, percent)
    assert caps.cap_of(chosen) == cap
    total = caps.capped(moments, buckets > chosen, cap).so_far()[-1]
    expected = 102 * np.cov(np.minimum(y, cap), x)[0]
    assert [total.m2, total.cross] == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_cap_is_the_least_number_of_two_digits_and_needs_a_positive_value():
    values = np.array([0.1 + 0.2, 1e-5, 0.99, 0.991, 10, 10.5])
    assert caps.cap_of(caps.bucket_of(values)).tolist() == [0.3, 1e-5, 0.99, 1, 10, 11]
    assert caps.choose(np.array([1, 5]), np.array([[0.0, 0], [0, 1], [1, 0]]), 0.5).tolist() == [0, 5, 1]


def clustered_arm(cluster, y, size):
    """The moments, with the sums that the visitors add as they join their clusters one by one."""
    earlier = np.tril(cluster[:, None] == cluster, -1)
    terms = clusters.growth(y, size, earlier @ y, earlier @ size)
    sums = {name: term.sum(keepdims=True) for name, term in terms.items()}
    return Moments.named(Moments.of(y, size, group=0 * cluster, groups=1).columns() | sums)


@pytest.mark.parametrize("sizes", [(200, 60), (60, 200)])
def test_the_variance_over_clusters_matches_the_naive_look(sizes):
    random, arms, observations = np.random.default_rng(0), [], []
    for number, size in enumerate(sizes):
        cluster, orders = random.integers(size // 3, size=size), 1.0 + random.poisson(1, size)
        y = orders * random.normal(5 + cluster % 3, 1 + 4 * number)
        arms.append(clustered_arm(cluster, y, orders))
        observations.append(
            [Observation(0, it, own, []) for it, *own in zip(cluster, y, orders, strict=True)]
        )
    found, look = clusters.clustered(estimates.ratio(*arms), *arms), compare_clusters(*observations, 2)
    figures = [found.effect, found.variance, found.arm_variances[0], found.information]
    np.testing.assert_allclose(np.ravel(figures), [look.effect, look.v, look.v0, look.spread / look.v])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_only_a_fixed_price_leaves_clusters_no_variance(unit):
    cluster, orders = np.arange(50) % 7, 1.0 + np.arange(50) % 3
    for price, varies in [(9.99, False), (9.99 + cluster, True)]:
        arm = clustered_arm(cluster, unit * price * orders, orders)
        assert (clusters.clustered(estimates.ratio(arm, arm), arm, arm).variance > 0) == varies


def histogram(visitor, values, buckets):
    place, columns = np.searchsorted(buckets, quantiles.bucket_of(values)), {}
    for name, terms in quantiles.terms(visitor, values).items():
        combine, empty = quantiles.MERGES[name]
        columns[name] = np.full(len(buckets), empty)
        combine.at(columns[name], place, terms)
    return quantiles.Histogram(columns)


def histograms(*arms):
    buckets = np.unique(quantiles.bucket_of(np.concatenate([values for _, values in arms])))
    return [histogram(*arm, buckets) for arm in arms]


def exact(values, share):
    return np.quantile(values, np.clip(share, 0, 1), method="inverted_cdf")


def share_below(visitor, values, x, part=1):
    """F and its variance over visitors. Of the values that equal x, that `part` counts."""

    def figures(below):
        own, every = np.bincount(visitor, below), np.bincount(visitor)
        return np.array([own.sum(), own @ own, own @ every])

    total, squares, products = (1 - part) * figures(values < x) + part * figures(values <= x)
    share, every = total / len(values), np.bincount(visitor)
    return share, (squares - 2 * share * products + share**2 * every @ every) / len(values) ** 2


def share_at(arms, q):
    """Each arm's F and its variance, at the quantile of them all."""
    values = np.concatenate([own for _, own in arms])
    x = exact(values, q)
    part = (q * len(values) - np.sum(values < x)) / np.sum(values == x)
    return [share_below(*arm, x, part) for arm in arms]


def quantile_variance(visitor, values, q):
    reach = 3 * np.sqrt(share_at([(visitor, values)], q)[0][1])
    low, high = exact(values, [q - reach, q + reach])
    gaps = np.diff(np.unique(values[(low <= values) & (values <= high)]), prepend=low)
    return max((high - low) / 6, gaps.max() / 3) ** 2


@pytest.mark.parametrize("q", [0.1, 0.5, 0.83])
@pytest.mark.parametrize("sizes", [(300, 80), (80, 300)])
@pytest.mark.parametrize("spread", [0.7, 8])
def test_the_difference_of_quantiles_follows_its_formulas(q, sizes, spread):
    """The values are whole numbers, so each has a bucket of its own and nothing is approximate."""
    random, arms = np.random.default_rng(0), []
    for number, size in enumerate(sizes):
        visitor = random.permutation(np.repeat(np.arange(size), random.integers(1, 5, size)))
        level = random.normal(number, spread * (1 + number), size)
        arms.append((visitor, np.rint(random.normal(level[visitor], spread))))
    found = quantiles.difference(*histograms(*arms), q, np.array(400.0), np.array(500.0))

    (m0, m1), effect = sizes, exact(arms[1][1], q) - exact(arms[0][1], q)
    own, own0 = larger_of_two(
        m0, m0 * quantile_variance(*arms[0], q), m1, m1 * quantile_variance(*arms[1], q)
    )
    (f0, v0), (f1, v1) = share_at(arms, q)
    variance = max(own, effect**2 * larger_of_two(m0, m0 * v0, m1, m1 * v1)[0] / (f1 - f0) ** 2)
    assert (found.mean0, found.effect, found.variance) == pytest.approx(
        (exact(arms[0][1], q), effect, variance)
    )
    assert (found.n0, found.n1) == (400, 500)
    assert found.arm_variances[0] == pytest.approx(variance * (own0 / own if own else 5 / 9))
    assert found.information == pytest.approx(1 / (1 / 400 + 1 / 500))


@pytest.mark.filterwarnings("error")
def test_quantiles_that_cannot_move_share_v_by_the_arms_sizes():
    arms = [(np.arange(1000), np.repeat([1.0, 2.0], [low, 1000 - low])) for low in (700, 300)]
    found = quantiles.difference(*histograms(*arms), 0.5, np.array(1000.0), np.array(3000.0))
    assert found.effect == 1
    assert found.arm_variances[0] == pytest.approx(3 * found.arm_variances[1])
    assert found.variance > 0


def test_a_quantile_is_interpolated_within_its_bucket_and_has_ends():
    values = np.linspace(1000, 1040, 4001)
    arm, nobody, lone = histograms((np.arange(4001), values), *((np.arange(n), values[:n]) for n in (0, 1)))
    assert [arm.quantile(q) for q in (-1, 0.3, 2)] == pytest.approx([1000, 1012, 1040], abs=0.02)
    with np.errstate(invalid="ignore"):
        assert np.isnan(nobody.quantile(0.5))
    assert lone.quantile(0.5) == 1000


def test_buckets_rise_with_the_values_whatever_their_sign_and_size():
    sizes = np.array([5e-324, 1e-9, 0.5, 1, 1.011, 2, 1e308])
    assert (np.diff(quantiles.bucket_of(np.r_[-sizes[::-1], 0, sizes])) > 0).all()
    assert np.diff(quantiles.bucket_of(np.array([1.0, 2.0]))) == 64


def test_arms_without_a_value_in_common_keep_their_own_variances():
    arms = [(np.arange(30), np.arange(30) % 3 + 1.0 + offset) for offset in (0, 1000)]
    pair, n = histograms(*arms), np.array(30.0)
    with np.errstate(divide="ignore"):
        found = quantiles.difference(*pair, 0.5, n, n)
    assert found.variance == pytest.approx(sum(arm.variance(0.5) for arm in pair))


def test_values_that_share_one_bucket_have_a_variance_and_histograms_may_be_stacked():
    (tied,) = histograms((np.arange(9), np.full(9, 4.0)))
    assert (tied.quantile(0.5), tied.variance(0.5)) == (4, 0)
    columns = quantiles.terms(np.arange(3), np.array([1.0, 2.0, 3.0]))
    stacked = {name: np.stack([column, column]) for name, column in columns.items()}
    stacked["count"] = np.array([[5.0, 1, 1], [1, 1, 5]])
    assert quantiles.Histogram(stacked).quantile(0.5).tolist() == [1, 3]


def test_a_quantile_that_jumps_a_gap_has_only_the_small_z_of_the_shares():
    arms = [(np.arange(100), np.repeat([1.0, 2.0], [low, 100 - low])) for low in (51, 49)]
    found = quantiles.difference(*histograms(*arms), 0.5, np.array(100.0), np.array(100.0))
    assert found.effect**2 / found.variance == pytest.approx(0.02**2 / (2 * 0.51 * 0.49 / 100))


def test_each_of_stacked_histograms_has_the_variance_of_its_own_gap():
    """The third arm only adds a bucket that is empty in both, inside their gaps."""
    arms = [(np.arange(20), np.repeat(ends, 10)) for ends in ([1.0, 9.0], [2.0, 9.0], [5.0, 5.0])]
    first, second, _ = (arm._columns for arm in histograms(*arms))
    stacked = quantiles.Histogram({name: np.stack([first[name], second[name]]) for name in first})
    assert stacked.variance(0.5) == pytest.approx([(8 / 3) ** 2, (7 / 3) ** 2])
