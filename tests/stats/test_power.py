"""Sample sizes, against closed forms for one look and against a simulation of many."""

import numpy as np
import pytest
from scipy.stats import norm
from statsmodels.stats.power import NormalIndPower

from peekproof.stats import msprt, planned, power

ASKED = {"power": 0.8, "alpha": 0.05}
NARROW = [0.03]  # a prior far from the effects below, so that the size depends on it


def crossed(effect, n, bound, noise=1):
    """Whether each of 20,000 paths has crossed by each look. A share of them is good to 0.01."""
    steps = np.diff(n, prepend=0)
    totals = np.random.default_rng(5).normal(effect * steps, noise * np.sqrt(2 * steps), (20_000, len(n)))
    return np.logical_or.accumulate(totals.cumsum(axis=1) ** 2 / (2 * n) >= bound, axis=1)


def test_the_fixed_size_matches_statsmodels():
    expected = NormalIndPower().solve_power(0.07, power=0.9, alpha=0.01)
    assert power.fixed_size(0.07, power=0.9, alpha=0.01) == np.ceil(expected)


@pytest.mark.parametrize(("given", "per_look"), [({}, 20), ({"noise": 0.7}, 30)])
def test_the_open_ended_size_is_the_first_look_with_the_power(given, per_look):
    size = power.sequential_size(-0.3, **ASKED, scales=NARROW, per_look=per_look, **given)
    n = np.arange(per_look, size + 1, per_look)
    reached = crossed(0.3, n, msprt.critical_z2(0.05, n / 2, NARROW), **given).mean(axis=0)
    assert n[-1] == size
    assert reached[-2] - 0.01 < 0.8 < reached[-1] + 0.01


@pytest.mark.parametrize(("minimum", "size"), [(0, 100), (300, 300), (301, 400)])
def test_a_huge_effect_is_found_at_the_first_look_that_is_not_skipped(minimum, size):
    assert power.sequential_size(5, **ASKED, scales=NARROW, per_look=100, minimum=minimum) == size


def test_a_huge_effect_needs_only_the_minimum_as_its_planned_size():
    assert power.planned_size(5, **ASKED, per_look=50, minimum=60) == (60, 60)


@pytest.mark.parametrize("scales", [NARROW, [0.5]])
def test_the_planned_size_has_its_power_and_its_average_run(scales):
    size = power.planned_size(0.3, power=0.99, alpha=0.05, scales=scales, per_look=40, noise=0.9)
    n = np.linspace(0, size.visitors, -(-size.visitors // 40) + 1)[1:]
    found = crossed(0.3, n, planned.critical_z2(0.05, n / 2, n / size.visitors, scales), 0.9)
    assert found[:, -1].mean() == pytest.approx(0.99, abs=0.004)
    stops = n[np.minimum((~found).sum(axis=1), len(n) - 1)]
    assert stops.mean() == pytest.approx(size.expected, rel=0.012)


def test_with_one_look_the_planned_size_is_that_of_a_z_test_at_the_boundary():
    z = np.sqrt(planned.critical_z2(0.05, 1, 1)) + norm.ppf(0.8)
    assert power.planned_size(0.1, **ASKED, per_look=1e9).visitors == pytest.approx(
        2 * (z / 0.1) ** 2, rel=0.02
    )


def test_even_arms_test_a_rate_with_its_true_variance():
    assert power.rate_effect(0.1, 0.2) == pytest.approx((0.1 / np.sqrt((0.09 + 0.16) / 2), 1))


def test_looks_are_thinned_to_a_multiple_of_the_windows():
    """Twice the minimum would take 802 looks, so every third is kept."""
    assert power.sequential_size(5, **ASKED, scales=[1], per_look=1, minimum=401) == 402


def test_by_default_there_is_a_look_after_each_visitor():
    assert power.planned_size(50, **ASKED) == (2, 1)


def test_with_two_looks_the_average_run_follows_from_the_chance_of_stopping_at_the_first():
    """At so strict a level, it is the mSPRT that stops a run half way."""
    size = power.planned_size(0.3, power=0.999, alpha=1e-12, scales=[0.045], per_look=3000, noise=2)
    k = 0.045**2 * size.visitors / 4
    bound = np.sqrt((1 + k) / k * (2 * np.log(1e13) + np.log1p(k)))
    stops = norm.sf(bound, 0.3 * np.sqrt(size.visitors / 4), 2)
    assert size.expected == pytest.approx(size.visitors * (1 - stops / 2), rel=0.01)
