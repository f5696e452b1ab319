"""One look at a comparison, and the constant amount that is remembered of earlier ones."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ...stats import msprt, planned
from ...stats.arrays import Floats
from ...stats.runs import Runs
from ..metrics.assessed import STATUSES, Assessed
from ..plan import Plan

# What it takes to redraw a look's intervals at any level, with `progress` where a size is planned.
# It is kept for the best look too: the one whose own p-value is least.
EVIDENCE = ("log_e_value", "effect", "mean_control", "variance", "variance_control", "shared", "information")
CARRIED = ("ci_low", "ci_high", *(f"best_{name}" for name in EVIDENCE))


def look(
    plan: Plan,
    metric: str,
    assessed: Assessed,
    *,
    planned_visitors: Floats | None = None,
    counts: tuple[Floats, Floats] | None = None,
) -> dict[str, NDArray]:
    """The test of each estimate. Whatever depends on a variance is NaN at a skipped look.

    `planned_visitors` is NaN for a look that has none. `counts` are the arms' plain counts, where
    the estimate's only stand in for them.
    """
    estimate = assessed.estimate
    n_control, n_variant = counts or (estimate.n0, estimate.n1)
    status = np.where((estimate.n0 == 0) & (n_control > 0), STATUSES.index("collecting"), assessed.status)
    mean_control = np.where(estimate.n0 > 0, estimate.mean0, np.nan)
    # Values that cancel leave only rounding, which would give an enormous lift in place of none.
    mean_control[mean_control**2 < 1e-24 * estimate.var0] = 0
    effect, scales = estimate.mean1 - mean_control, plan.scales(metric)
    variance = np.where(status == 0, estimate.variance, np.nan)
    information = np.where(status == 0, estimate.information, np.nan)
    columns = {
        "status": status.astype(np.int8),
        "n_control": n_control,
        "n_variant": n_variant,
        "mean_control": mean_control,
        "mean_variant": estimate.mean1,
        "effect": effect,
        "variance": variance,
        "variance_control": estimate.arm_variances[0],
        "shared": np.zeros_like(effect) + estimate.shared,
        "information": information,
        "log_e_value": msprt.log_likelihood_ratio(effect**2 / variance, information, scales),
    }
    if plan.measurements[metric].buckets:
        columns["cap"] = assessed.cap
    if planned_visitors is not None:
        columns["progress"] = planned.progress(estimate.n0, estimate.n1, planned_visitors)
    level = np.full(effect.shape, plan.alpha)
    margin = np.sqrt(variance * critical_z2(level, information, columns.get("progress"), scales))
    return columns | {"look_ci_low": effect - margin, "look_ci_high": effect + margin}


def critical_z2(
    level: Floats, information: Floats, progress: Floats | None, scales: Sequence[float]
) -> Floats:
    """The z² at which each look's own p-value is `level`. `progress` is NaN where no size is planned."""
    if progress is None:
        return msprt.critical_z2(level, information, scales)
    z2, sized = np.empty_like(level), ~np.isnan(progress)
    z2[~sized] = msprt.critical_z2(level[~sized], information[~sized], scales)
    z2[sized] = planned.critical_z2(level[sized], information[sized], progress[sized], scales)
    return z2


def log_evidence(looks: Mapping[str, Floats], prefix: str = "") -> Floats:
    """-log of each look's own p-value; with the `prefix` "best_", of the best look's."""
    log_ratio, progress = looks[f"{prefix}log_e_value"], looks.get(f"{prefix}progress")
    if progress is None:
        return log_ratio
    z2 = looks[f"{prefix}effect"] ** 2 / looks[f"{prefix}variance"]
    return np.where(np.isnan(progress), log_ratio, planned.log_evidence(z2, log_ratio, progress))


def remember(looks: Mapping[str, Floats], runs: Runs, before: Mapping[str, Floats]) -> dict[str, Floats]:
    """The columns of `before` after each look, where each run of looks goes on from them.

    They are `CARRIED`, with `best_progress` if the looks have `progress`. The interval's ends cross
    once the intersection is empty, and stay crossed.
    """
    low = np.fmax(runs.accumulate(np.fmax, looks["look_ci_low"]), runs.spread(before["ci_low"]))
    high = np.fmin(runs.accumulate(np.fmin, looks["look_ci_high"]), runs.spread(before["ci_high"]))

    own = log_evidence(looks)
    record = np.roll(runs.accumulate(np.fmax, own), 1)
    record[runs.starts] = np.nan
    record = np.fmax(np.fmax(record, runs.spread(log_evidence(before, "best_"))), -np.inf)
    best = np.maximum.accumulate(np.where(own > record, np.arange(runs.size), -1))
    in_run = best >= runs.spread(runs.starts)
    return {"ci_low": low, "ci_high": high} | {
        name: np.where(in_run, looks[name.removeprefix("best_")][best], runs.spread(earlier))
        for name, earlier in before.items()
        if name.startswith("best_")
    }
