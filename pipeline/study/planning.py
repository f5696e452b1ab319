"""The planned test: its errors, its power, and the sizes that `peekproof size` gives."""

import math

import numpy as np
from numpy.random import Generator

from ...stats import msprt, planned, power
from ...stats.moments import Moments
from .alarms import uneven_splits
from .figure import ALPHA, Figure
from .job import ever, plan_of, results
from .paths import MIN_VISITORS, conversions, normal_means


def planned_errors(random: Generator, runs: int) -> Figure:
    """The planned size lies a third of the way through."""

    def misses(control: Moments, variant: Moments, truth: float) -> dict[str, float]:
        size = round(planned.progress(control.n[0].sum(), variant.n[0].sum(), 3).item())
        return {"": ever(results(plan_of(planned_visitors=size), [control, variant]).misses(truth))}

    return Figure("The planned test, run to three times its size", uneven_splits(random, runs, misses))


def planned_power(random: Generator, runs: int) -> Figure:
    """Normal data, with 336 looks up to the size at which one look has 80% power. Ten times the runs."""
    effect, progress = 0.03, np.arange(1, 3 * 336 + 1) / 336
    n = np.rint(power.fixed_size(effect, power=0.8, alpha=ALPHA) * progress).astype(np.int64)
    bounds = {
        "open-ended": msprt.critical_z2(ALPHA, n / 2),
        "planned": planned.critical_z2(ALPHA, n / 2, progress),
    }
    measures = {"false alarms by 3 ×": (0, 3)} | {f"power by {t} ×": (effect, t) for t in (0.8, 1, 1.25)}
    found = {name: dict.fromkeys(measures, 0.0) for name in bounds}
    for _ in range(10):
        noise = normal_means(random, n, (runs,))
        for title, (truth, by) in measures.items():
            looks = slice(np.searchsorted(n, MIN_VISITORS), np.searchsorted(progress, by, "right"))
            z2 = n[looks] * (noise[:, looks] + truth / np.sqrt(2)) ** 2
            for name, bound in bounds.items():
                found[name][title] += (z2 >= bound[looks]).any(axis=1).mean() / 10
    return Figure(
        "Power at multiples of the one-look size", [{"test": name} | found[name] for name in bounds]
    )


def sizes(random: Generator, runs: int) -> Figure:
    """Conversions, with about 100 looks up to the planned size."""
    rows = []
    for control, variant, share, asked in [
        (0.1, 0.11, 0.5, 0.8),
        (0.02, 0.016, 0.5, 0.5),
        (0.4, 0.45, 0.5, 0.95),
        (0.1, 0.11, 0.1, 0.8),
        (0.1, 0.085, 0.1, 0.8),
    ]:
        effect, noise = power.rate_effect(control, variant, share)
        per_look = power.fixed_size(effect, power=asked, alpha=ALPHA) / 90
        size = power.planned_size(effect, power=asked, alpha=ALPHA, per_look=per_look, noise=noise)
        everyone = np.linspace(
            0, size.visitors / (2 * share * (1 - share)), math.ceil(size.visitors / per_look) + 1
        )
        arms = [
            conversions(random, np.tile(np.diff(np.rint(part * everyone)).astype(int), (runs, 1)), rate)
            for part, rate in [(1 - share, control), (share, variant)]
        ]
        found = results(plan_of(planned_visitors=size.visitors), arms)["significant"]
        stops = np.minimum((~found).sum(axis=1) + 1, found.shape[1]) / found.shape[1]
        rows.append(
            {
                "conversion": f"{control:.1%} to {variant:.1%}",
                "split": f"{100 - 100 * share:g}/{100 * share:g}",
            }
            | {"planned_visitors": size.visitors, "power asked": asked, "power found": found[:, -1].mean()}
            | {"expected run": size.expected, "average run": round(stops.mean() * size.visitors)}
        )
    return Figure("The sizes that `peekproof size` gives", rows)
