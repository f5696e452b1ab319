"""False alarms in A/A tests that are looked at again and again."""

from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.random import Generator

from ...stats import estimates, msprt
from ...stats.moments import Moments
from .figure import ALPHA, Figure
from .job import ever, plan_of, results
from .paths import SKEWED_MEAN, looks, normal_means, sales, unguarded_misses

_DATA = {"1% conversion": (0.01, False), "10% conversion": (0.1, False), "skewed revenue": (0.05, True)}
_LIFTS = {"false alarms": 0, "coverage, +20%": 0.2, "coverage, -20%": -0.2}

# Takes both arms and the true effect. Gives the share of runs that ever miss it, by column prefix.
Misses = Callable[[Moments, Moments, float], dict[str, float]]


def peeking(random: Generator, runs: int) -> Figure:
    n = np.concatenate([np.arange(100, 10_000, 10), looks(10_000, 10**6, 1000)])
    z2 = n * normal_means(random, n, (runs,)) ** 2
    peeked = np.minimum.accumulate(msprt.fixed_p(z2), axis=1)
    ours = msprt.always_valid_p(msprt.log_likelihood_ratio(z2, n / 2))
    rows = [
        {
            "visitors per arm": int(n[at]),
            "peeked z-test": np.mean(peeked[:, at] <= ALPHA),
            "peekproof": np.mean(ours[:, at] <= ALPHA),
        }
        for at in np.abs(n[:, None] - [100, 1000, 10_000, 100_000, 10**6]).argmin(axis=0)
    ]
    return Figure("False alarms so far", rows, ("peeked z-test", "peekproof"))


def uneven_splits(random: Generator, runs: int, misses: Misses) -> list[dict[str, str | float]]:
    """False alarms and coverage for each split and kind of data, in 200 looks of 250 visitors."""
    runs //= 2
    rows = []
    for share, (name, (rate, skewed)) in product([50, 10, 2], _DATA.items()):
        small = np.full((runs, 200), 250 * share // 100)
        control = sales(random, 250 - small, rate, skewed=skewed)
        row: dict[str, str | float] = {"split": f"{100 - share}/{share}", "data": name}
        for title, lift in _LIFTS.items():
            variant = sales(random, small, rate * (1 + lift), skewed=skewed)
            truth = lift * rate * (SKEWED_MEAN if skewed else 1)
            for prefix, missed in misses(control, variant, truth).items():
                row[prefix + title] = 1 - missed if lift else missed
        rows.append(row)
    return rows


def splits(random: Generator, runs: int) -> Figure:
    """With the shipped prior and `min_visitors`."""

    def misses(control: Moments, variant: Moments, truth: float) -> dict[str, float]:
        estimate = estimates.plain(control.so_far(), variant.so_far())
        plug_in = estimate.var0 / estimate.n0 + estimate.var1 / estimate.n1
        return {
            "": ever(results(plan_of(), [control, variant]).misses(truth)),
            "plug-in ": ever(unguarded_misses(estimate, plug_in, truth)),
        }

    return Figure("The shipped defaults, and the plug-in variance alone", uneven_splits(random, runs, misses))
