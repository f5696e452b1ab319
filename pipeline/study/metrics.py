"""Lift, ratios, CUPED, guardrails and the split test, each looked at 40 times."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ...stats import estimates, lift, msprt, srm
from ...stats.arrays import Floats
from ...stats.moments import Moments
from .figure import ALPHA, Figure
from .paths import purchases, running

_LOOKS, _ARRIVALS = 40, 100


def _arm(runs: int, draw: Callable[[int], tuple[Floats, Floats]]) -> Moments:
    cells = runs * _LOOKS
    return running(
        Moments.of(*draw(cells * _ARRIVALS), group=np.repeat(np.arange(cells), _ARRIVALS), groups=cells), runs
    )


def _errors(estimate: estimates.Estimate, effect: float, true_lift: float) -> dict[str, float]:
    """How often any look's interval is wrong. That bounds the error of their intersections too."""
    z2 = msprt.critical_z2(ALPHA, estimate.information)
    low, high = lift.fieller(
        effect=estimate.effect,
        variance=estimate.variance,
        mean0=estimate.mean0,
        variance0=estimate.arm_variances[0],
        shared=estimate.shared,
        z2=z2,
    )
    wrong = {
        "effect missed": (estimate.effect - effect) ** 2 > z2 * estimate.variance,
        "lift missed": (low > true_lift) | (high < true_lift),
        "wrongly safe": low > true_lift,  # for a guardrail whose harm equals its margin
    }
    return {name: float(looks.any(axis=1).mean()) for name, looks in wrong.items()}


def guarantees(random: Generator, runs: int) -> Figure:
    def orders(factor: float) -> Moments:
        def draw(size: int) -> tuple[Floats, Floats]:
            count = random.poisson(0.5, size).astype(float)
            return random.gamma(2 * count, 10 * factor), count

        return _arm(runs, draw)

    def habits(factor: float) -> Moments:
        def draw(size: int) -> tuple[Floats, Floats]:
            before = random.standard_normal(size)
            return factor + 0.7 * before + np.sqrt(0.51) * random.standard_normal(size), before

        return _arm(runs, draw)

    def buyers(factor: float) -> Moments:
        return purchases(random, np.full((runs, _LOOKS), _ARRIVALS), 0.2 * factor, skewed=False)

    rows = []
    for name, arm, estimator, mean in [
        ("20% conversion", buyers, estimates.plain, 0.2),
        ("revenue per order", orders, estimates.ratio, 20),
        ("CUPED, correlation 0.7", habits, estimates.cuped, 1),
    ]:
        control = arm(1)
        for change in (0, -0.1):
            variant = arm(1 + change)
            estimate = estimator(control, variant)
            kept = estimate.effect[:, -1].var() / estimates.plain(control, variant).effect[:, -1].var()
            row = {"metric": name, "true lift": f"{change:.0%}"} | _errors(estimate, change * mean, change)
            rows.append(row | {"variance kept": kept if estimator is estimates.cuped else ""})
    return Figure("Errors at any look", rows)


def split_test(random: Generator, runs: int) -> Figure:
    """500 looks of 200 visitors."""
    rows = []
    for declared, real in [((0.5, 0.5),) * 2, ((0.9, 0.05, 0.05),) * 2, ((0.5, 0.5), (0.51, 0.49))]:
        counts = random.multinomial(200, real, (runs, 500)).cumsum(axis=1)
        p = msprt.always_valid_p(srm.log_likelihood_ratio(counts, declared))[:, -1]
        names = {"declared": str(declared), "real": str(real)}
        rows.append(names | {f"p ≤ {level}": np.mean(p <= level) for level in (ALPHA, srm.THRESHOLD)})
    return Figure("The split test", rows)
