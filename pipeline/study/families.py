"""The corrections, under rules that stop a whole family."""

from typing import get_args

import numpy as np
from numpy.random import Generator

from ...stats.arrays import Bools, Floats
from ...stats.moments import Moments
from ...stats.multiplicity import Correction, correct
from .figure import ALPHA, Figure
from .job import MEAN, plan_of, results
from .paths import looks, normal_values

_SIZE, _NULLS = 20, 15


def corrections(random: Generator, runs: int) -> Figure:
    """20 metrics, 5 with an effect of 0.03 standard deviations; 60 looks up to 50,000 per arm."""
    runs //= 4
    arrivals = np.diff(looks(100, 50_000, 60), prepend=0)
    truth = np.where(np.arange(_SIZE) < _NULLS, 0, 0.03)[:, None, None]
    metrics = {f"m{number}": MEAN for number in range(_SIZE)}
    families = {str(run): {"family": str(run)} for run in range(runs)}

    def arm(effect: Floats | float, correlation: float) -> Moments:
        own, common = (random.standard_normal((size, runs, len(arrivals))) for size in (_SIZE, 1))
        noise = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common
        return normal_values(random, arrivals, effect + noise / np.sqrt(arrivals))

    rows = []
    for correlation in (0.0, 0.7):
        arms = arm(0, correlation), arm(truth, correlation)
        for name in get_args(Correction):
            found = results(plan_of(metrics=metrics, experiments=families, correction=name), arms)
            by_metric = [found.where("metric", metric) for metric in metrics]
            significant, low, high = (
                np.stack([own[column] for own in by_metric])
                for column in ("significant", "adjusted_ci_low", "adjusted_ci_high")
            )
            rates = _error_rates(significant, ~((low <= truth) & (truth <= high)))
            rows.append({"correlation": f"{correlation:g}", "correction": name} | rates)
    return Figure("FWER / FDR / false coverage, by stopping rule", rows)


def _error_rates(significant: Bools, missed: Bools) -> dict[str, str]:
    """The three rates under each stopping rule. Both arrays are by metric, run and look."""
    rules = {
        "fixed time": np.zeros(significant.shape[1:], bool),
        "3rd discovery": significant.sum(axis=0) >= 3,
        "subset": significant[_NULLS - 3 : _NULLS + 1].any(axis=0),
    }
    found = {}
    for rule, stops in rules.items():
        at = slice(None), np.arange(len(stops)), np.where(stops.any(axis=1), stops.argmax(axis=1), -1)
        chosen = significant[at]
        count = np.maximum(chosen.sum(axis=0), 1)
        false = chosen[:_NULLS].sum(axis=0)
        rates = [false > 0, false / count, (chosen & missed[at]).sum(axis=0) / count]
        found[rule] = " / ".join(f"{rate.mean():.1%}" for rate in rates)
    return found


def counterexample(random: Generator, runs: int) -> Figure:
    """Three uniform nulls, and a true effect that shows only if the first look finds nothing."""
    nulls, rows = random.random((250 * runs, 3)), []
    first, second = (np.column_stack([nulls, np.full(len(nulls), p)]) for p in (1.0, 0.0))
    stops = (correct(first, alpha=ALPHA, correction="bh").q <= ALPHA).any(axis=1, keepdims=True)
    for name in ("bh", "by"):
        found = correct(np.where(stops, first, second), alpha=ALPHA, correction=name).q <= ALPHA
        rate = np.mean(found[:, :3].sum(axis=1) / np.maximum(found.sum(axis=1), 1))
        rows.append({"correction": name, "FDR": f"{rate:.2%}"})
    return Figure("The appendix's example", rows)
