"""Lift, ratios, CUPED, guardrails and the split test, each looked at 40 times."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ...stats import msprt, srm
from ...stats.arrays import Floats
from ...stats.moments import Moments
from .figure import ALPHA, Figure
from .job import MEAN, RATIO, ever, plan_of, results
from .paths import by_run, sales

_LOOKS, _ARRIVALS = 40, 100


def _arm(runs: int, draw: Callable[[int], tuple[Floats, Floats]]) -> Moments:
    cells = runs * _LOOKS
    return by_run(
        Moments.of(*draw(cells * _ARRIVALS), group=np.repeat(np.arange(cells), _ARRIVALS), groups=cells), runs
    )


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
        return sales(random, np.full((runs, _LOOKS), _ARRIVALS), 0.2 * factor, skewed=False)

    rows = []
    for name, arm, metric, mean in [
        ("20% conversion", buyers, MEAN, 0.2),
        ("revenue per order", orders, RATIO, 20),
        ("CUPED, correlation 0.7", habits, MEAN | {"covariate": "x"}, 1),
    ]:
        control = arm(1)
        for change in (0, -0.1):
            variant = arm(1 + change)
            guardrail = metric | {"role": "guardrail", "margin": max(-change, 1e-9)}
            found = results(plan_of(guardrail), [control, variant])
            unadjusted = variant.mean.mean(axis=1) - control.mean.mean(axis=1)
            kept = found["effect"][:, -1].var() / unadjusted.var()
            rows.append(
                {
                    "metric": name,
                    "true lift": f"{change:.0%}",
                    "effect missed": ever(found.misses(change * mean)),
                    "lift missed": ever((found["lift_low"] > change) | (found["lift_high"] < change)),
                    "wrongly safe": ever(found.decided("safe", "better")),
                    "variance kept": kept if "covariate" in metric else "",
                }
            )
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
