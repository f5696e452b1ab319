"""The planned test's boundary against integration and high precision."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import log_ndtr
from scipy.stats import norm

from peekproof.stats import msprt, planned


@pytest.mark.parametrize("x", [0.3, 1, 2.4, 6])
def test_g_is_twice_the_chance_of_crossing_on_one_side(x):
    """By t = 1, by reflection; or later, from where a path that has not crossed stands at t = 1."""
    later, _ = quad(
        lambda b: (norm.pdf(b) - norm.pdf(2 * x - b)) * np.exp(-2 * x * (x - b)), -10, x, epsabs=0
    )
    assert np.exp(planned.log_crossing(x)) == pytest.approx(2 * (2 * norm.sf(x) + later), rel=1e-7, abs=0)


def test_g_keeps_its_digits_where_it_underflows():
    assert planned.log_crossing(1000) == pytest.approx(log_ndtr(-1000) + np.log(16 / 3), abs=1e-5)


def test_the_critical_value_is_where_the_own_p_value_meets_the_level():
    random = np.random.default_rng(0)
    level, information, progress = (
        10 ** random.uniform(*span, 2000) for span in [(-12, -0.01), (1, 7), (-3, 3)]
    )
    z2 = planned.critical_z2(level, information, progress, [0.1])
    evidence = planned.log_evidence(z2, msprt.log_likelihood_ratio(z2, information, [0.1]), progress)
    np.testing.assert_allclose(evidence, -np.log(level), rtol=1e-11)
    assert 0.05 < np.mean(z2 < msprt.critical_z2(level / 10, information, [0.1]) - 1e-6) < 0.95


def test_progress_is_0_while_an_arm_is_empty():
    assert planned.progress([0, 5, 0, 0.25], [0, 0, 5, 0.25], 10).tolist() == [0, 0, 0, 0.025]


def test_the_boundary_is_exact_for_levels_that_take_few_and_many_steps_to_find():
    level = np.array([1e-300, 0.05, 0.999])
    x = np.sqrt(planned.critical_z2(level, 1e-6, 1))
    np.testing.assert_allclose(planned.log_crossing(x), np.log(0.9 * level), rtol=1e-13)
