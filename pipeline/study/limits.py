"""Where samples are too small for the normal approximation, although `min_visitors` is met."""

import numpy as np
from numpy.random import Generator

from ...stats import estimates
from ...stats.moments import Moments
from .figure import Figure
from .job import RATIO, ever, plan_of, results
from .paths import MIN_VISITORS, SKEWED_MEAN, by_run, sales, unguarded_misses

_LOOKS, _ARRIVALS = 100, 25


def few_orders(random: Generator, runs: int) -> Figure:
    """A/A tests of revenue per order."""
    cells = runs * _LOOKS

    def arm(rate: float) -> Moments:
        orders = random.poisson(rate, cells * _ARRIVALS).astype(float)
        group = np.repeat(np.arange(cells), _ARRIVALS)
        return by_run(Moments.of(random.gamma(2 * orders, 10), orders, group=group, groups=cells), runs)

    rows = []
    for rate in (0.01, 0.03, 0.1):
        arms = arm(rate), arm(rate)
        with np.errstate(invalid="ignore", divide="ignore"):
            estimate = estimates.ratio(*(own.so_far() for own in arms))
            unguarded = unguarded_misses(estimate, estimate.variance, 0)
        rows.append(
            {
                "orders per visitor": f"{rate:g}",
                "without the floor": ever(unguarded),
                "false alarms": ever(results(plan_of(RATIO), arms)["significant"]),
            }
        )
    return Figure("A ratio with few orders", rows)


def large_effects(random: Generator, runs: int) -> Figure:
    """Skewed revenue in equal arms, over 200 looks of 250 visitors."""
    arrivals, rate, rows = np.full((runs, 200), 125), 0.05, []
    control = sales(random, arrivals, rate, skewed=True)
    for lift in (-0.5, -0.8):
        arms = control, sales(random, arrivals, rate * (1 + lift), skewed=True)
        row: dict[str, str | float] = {"true lift": f"{lift:.0%}"}
        for title, least in [("coverage", MIN_VISITORS), ("waiting for 500 buyers", round(500 / rate))]:
            found = results(plan_of(min_visitors=least), arms)
            row[title] = 1 - ever(found.misses(lift * rate * SKEWED_MEAN))
        rows.append(row)
    return Figure("A large effect on skewed revenue", rows)
