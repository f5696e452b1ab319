"""Each closed form against numerical integration, SciPy or a plain loop."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize
from scipy import stats as scipy

from peekproof.stats import estimates, exact, lift, msprt, srm
from peekproof.stats.mixing import fit_prior_sd, optimal_variance
from peekproof.stats.moments import Moments
from peekproof.stats.multiplicity import correct
from peekproof.stats.runs import Runs
from peekproof.stats.stopping import k14, r70, stop


def mixed(likelihood, mixture, null, low, high):
    """log Λ by integration."""
    value, _ = integrate.quad(
        lambda x: likelihood(x) / likelihood(null) * mixture(x), low, high, epsabs=0, limit=200
    )
    return pytest.approx(np.log(value), abs=1e-7)


def whole(values, x=None):
    return Moments.of(values, x, group=np.zeros(len(values), int), groups=1)


def test_one_normal_stream():
    found = exact.normal(30, 1.9, null=1, variance=4, mixing_variance=0.25)
    assert found == mixed(lambda m: scipy.norm.pdf(1.9, m, np.sqrt(4 / 30)), scipy.norm(1, 0.5).pdf, 1, -4, 6)


@pytest.mark.parametrize("ones", [0, 17, 40])
def test_one_bernoulli_stream(ones):
    found = exact.bernoulli(40, ones, null=0.3, a=2, b=5)
    assert found == mixed(lambda p: scipy.binom.pmf(ones, 40, p), scipy.beta(2, 5).pdf, 0.3, 0, 1)


@pytest.mark.parametrize("total", [0, 55])
def test_one_poisson_stream(total):
    found = exact.poisson(20, total, null=2, shape=3, rate=1.5)
    assert found == mixed(
        lambda m: scipy.poisson.pmf(total, 20 * m), scipy.gamma(3, scale=1 / 1.5).pdf, 2, 0, 12
    )


def test_two_normal_streams():
    found = exact.two_normal(50, 20, 0.9, variance=2, mixing_variance=0.3, null=0.1)
    error = np.sqrt(2 / 50 + 2 / 20)
    assert found == mixed(
        lambda d: scipy.norm.pdf(0.9, d, error), scipy.norm(0.1, np.sqrt(0.3)).pdf, 0.1, -5, 5
    )


def test_the_mixture_of_scales():
    def mixture(effect):
        return scipy.norm.pdf(effect, 0, [0.05, 0.3]).mean()

    found = msprt.log_likelihood_ratio(0.25**2 * 100, 100, [0.05, 0.3])
    assert found == mixed(lambda d: scipy.norm.pdf(0.25, d, 0.1), mixture, 0, -2, 2)


@given(st.floats(1e-9, 0.5), st.floats(0, 9))
def test_the_critical_value_is_the_root(level, magnitude):
    root = optimize.brentq(
        lambda z2: msprt.log_likelihood_ratio(z2, 10**magnitude) + np.log(level), 0, 1e9, xtol=1e-13
    )
    assert msprt.critical_z2(level, 10**magnitude) == pytest.approx(root, rel=1e-10)


@pytest.mark.parametrize("horizon", [300, 5000, 10**6])
def test_the_optimal_variance_minimises_the_papers_integral(horizon):
    edge = np.sqrt(2 * 2 * np.log(20) / horizon)  # where a pair's divergence reaches log(1/alpha) / M
    effects = np.geomspace(edge, 1, 20_000)

    def cost(log_sd):
        return -integrate.simpson(
            scipy.norm.pdf(effects, 0, 0.05) / effects**2 * scipy.norm.logpdf(effects, 0, np.exp(log_sd)),
            x=effects,
        )

    best = optimize.minimize_scalar(cost, bounds=(-8, 2), method="bounded", options={"xatol": 1e-8}).x
    assert optimal_variance(0.05**2, horizon=horizon, alpha=0.05, variance=2) == pytest.approx(
        np.exp(2 * best), rel=1e-4
    )


def test_the_optimal_variance_has_no_jump_where_its_formula_changes():
    def at(b):
        return optimal_variance(1, horizon=2 * np.log(20) / b**2, alpha=0.05, variance=1) - b**2

    assert at(1002) == pytest.approx(at(998), abs=0.01)


def test_the_fitted_prior_leaves_out_the_noise():
    random = np.random.default_rng(0)  # the tolerance is over four standard errors
    errors = random.uniform(0.005, 0.02, 40_000)
    assert fit_prior_sd(random.normal(0, np.hypot(0.01, errors)), errors) == pytest.approx(0.01, rel=0.07)
    assert fit_prior_sd(errors / 10, errors) == 0


def test_a_user_stops_at_alpha_or_at_the_horizon():
    p = [[1, 0.04, 0.01], [1, 0.5, 0.01], [1, 1, 1]]
    stopped = stop(p, [10, 20, 30], horizon=25, alpha=0.05)
    assert (stopped.n.tolist(), stopped.rejected.tolist()) == ([20, 25, 25], [True, False, False])
    assert stop([1, 0.05, 1], [10, 20, 30], horizon=20, alpha=0.05) == (20, True)


def test_robbins_boundary_at_one_observation():
    assert r70(1, 0.05) == pytest.approx(np.sqrt(4 * np.log(20)))


def test_the_p_value_runs_along_the_chosen_axis():
    ratios = np.log([[4, 0.5], [2, 5]])
    np.testing.assert_allclose(msprt.always_valid_p(ratios), [[0.25, 0.25], [0.5, 0.2]])
    np.testing.assert_allclose(msprt.always_valid_p(ratios, axis=0), [[0.25, 1], [0.25, 0.2]])


@pytest.mark.parametrize("boundary", [r70, k14])
def test_a_rival_boundary_holds_its_level_and_finds_an_effect(boundary):
    n = np.arange(1, 1001)  # the true rates are under 2%, so 5% is out of reach of chance
    means = np.random.default_rng(0).standard_normal((2000, 1000)).cumsum(axis=1) / n
    assert (np.abs(means) > boundary(n, 0.05)).any(axis=1).mean() < 0.05
    assert (means + 0.3 > boundary(n, 0.05)).any(axis=1).mean() > 0.99


@given(st.lists(st.floats(0, 1), min_size=1, max_size=12), st.sampled_from(["bh", "by"]))
def test_q_values_match_scipy(p, correction):
    q = correct([np.nan, *p], alpha=0.05, correction=correction).q
    assert np.isnan(q[0])
    np.testing.assert_allclose(q[1:], scipy.false_discovery_control(p, method=correction), atol=1e-15)


@pytest.mark.parametrize(
    ("correction", "q", "shares"),
    [
        ("bh", [0.004, 0.05, 0.4, 0.9], [2, 2, 3, 3]),
        ("bonferroni", [0.004, 0.1, 1, 1], [1, 1, 1, 1]),
        ("none", [0.001, 0.025, 0.3, 0.9], [4, 4, 4, 4]),
    ],
)
def test_an_intervals_level_goes_by_the_number_of_discoveries(correction, q, shares):
    """A q-value that equals alpha is a discovery."""
    found = correct([0.001, 0.025, 0.3, 0.9], alpha=0.05, correction=correction)
    np.testing.assert_allclose(found.q, q)
    np.testing.assert_allclose(found.level, np.multiply(shares, 0.05 / 4))


def test_moments_merge_in_any_order_beside_a_large_offset():
    random = np.random.default_rng(0)
    y, x, group = 1e9 + random.normal(size=40), random.normal(size=40), np.arange(40) % 7 % 4
    parts, covariance = Moments.of(y, x, group=group, groups=4), np.cov(y - 1e9, x) * 39
    for order in permutations(range(4)):
        shuffled, runs = parts[np.array(order)], Runs.of(np.zeros(4))
        for total in (shuffled.merged(runs), shuffled.running(runs)[3:]):
            found = [total.mean[0] - 1e9, total.m2[0], total.cross[0], total.m2_x[0]]
            np.testing.assert_allclose(found, [(y - 1e9).mean(), *covariance[0], covariance[1, 1]], atol=1e-5)


def test_a_ratios_variance_matches_the_jackknife():
    random = np.random.default_rng(0)
    x = random.poisson(2, 3000).astype(float)
    y = random.gamma(x, 5)
    left_out = (y.sum() - y) / (x.sum() - x)
    estimate = estimates.ratio(whole(y, x), whole(y, x))
    assert estimate.mean0[0] == pytest.approx(y.sum() / x.sum())
    assert estimate.var0[0] / 3000 == pytest.approx(2999 * left_out.var(), rel=0.005)


def test_cuped_matches_a_regression():
    random = np.random.default_rng(0)
    x, arm = random.normal(3, 1, 500), np.arange(500) < 200
    y = 0.7 * x + 0.2 * arm + random.normal(size=500)
    (intercept, effect, _), *_ = np.linalg.lstsq(np.column_stack([np.ones(500), arm, x - x.mean()]), y)
    estimate = estimates.cuped(whole(y[~arm], x[~arm]), whole(y[arm], x[arm]))
    assert (estimate.mean0[0], estimate.effect[0]) == pytest.approx((intercept, effect))


@pytest.mark.parametrize(("mean0", "mean1"), [(-10.0, -5.0), (10.0, 9.5), (10.0, 2.0), (10.0, 20.0)])
def test_each_end_of_the_lift_interval_is_on_the_edge_of_rejection(mean0, mean1):
    given = {"effect": mean1 - mean0, "variance": 1.5, "mean0": mean0, "variance0": 1.0, "shared": 0.25}
    low, high = lift.fieller(**given, z2=9.0)
    assert low < (mean1 - mean0) / abs(mean0) < high
    for end in (low, high):
        factor = 1 + end * np.sign(mean0)
        assert (mean1 - factor * mean0) ** 2 / (0.5 + factor**2 + 0.25 * end**2) == pytest.approx(9)
    assert np.isnan(lift.fieller(**given, z2=80.0)).all()


def test_the_near_end_of_the_lift_interval_keeps_its_sign_beside_0():
    for z2, sign in [(1 - 1e-15, 1), (1 + 1e-15, -1)]:
        low, high = lift.fieller(effect=1, variance=1, mean0=10, variance0=0.5, shared=0, z2=z2)
        assert low == pytest.approx(sign * 5e-17, rel=0.2, abs=0)
        assert high == pytest.approx(0.21 / 0.995)


def test_the_split_test():
    found = srm.log_likelihood_ratio([70, 30], [0.8, 0.2])
    assert found == mixed(lambda p: scipy.binom.pmf(70, 100, p), scipy.beta(80, 20).pdf, 0.8, 0.3, 1)
    assert srm.log_likelihood_ratio([70, 30, 0], [0.8, 0.2, 0]) == found
    assert srm.log_likelihood_ratio([70, 30, 1], [0.8, 0.2, 0]) == np.inf


def test_each_critical_value_of_an_array_is_its_own_root():
    """Some of them take more of Newton's steps than others."""
    information, scales = np.array([1.0, 300, 1e12]), [1e-9, 0.1, 0.11]
    for own in (scales, scales[:2]):
        z2 = msprt.critical_z2([[0.05], [1e-200]], information, own)
        expected = np.broadcast_to(-np.log([[0.05], [1e-200]]), z2.shape)
        np.testing.assert_allclose(msprt.log_likelihood_ratio(z2, information, own), expected, rtol=1e-12)


def test_overwhelming_evidence_does_not_overflow():
    """Only the wider scale counts, with k = 1."""
    assert msprt.log_likelihood_ratio(1e6, 1, [0.01, 1]) == pytest.approx(1e6 / 4 - 1.5 * np.log(2), abs=1e-6)
