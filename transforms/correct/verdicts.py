"""From a family's looks to result rows: q-values, adjusted intervals, lift and the decision."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...stats import lift, msprt, multiplicity
from ...stats.arrays import Bools, Floats, Ints
from ...stats.thresholds import SPLIT_THRESHOLD
from ..compare.looks import EVIDENCE, critical_z2, log_evidence
from ..metrics.assessed import STATUSES
from ..plan import Plan
from ..plan.measurements import AGE
from ..tables.columns import Names, numbers, table_of
from ..tables.instants import YEAR_ONE
from ..tables.results import RESULTS, SEGMENTS

DECISIONS = ["undecided", "better", "worse", "safe", "check_drift", "check_split", "negligible"]
CELLS = 1 << 16  # rows built at a time, so that they stay in the processor's cache


class Intervals(NamedTuple):
    low: Floats
    high: Floats
    lift_low: Floats
    lift_high: Floats


def judge(plan: Plan, looks: pa.Table, rows: Ints, windows: Ints, family: str, through: int) -> pa.Table:
    """`rows[w, c]` is the row of `looks` that stands for comparison c at window w, or -1.

    Gives the columns of RESULTS, or for the looks of levels those of SEGMENTS.
    """
    present = rows >= 0
    looks = looks.take(rows[present])
    experiment, variant = Names.of(looks, "experiment"), Names.of(looks, "variant")
    metric = Names.of(looks, "metric").compact()
    look = {
        field.name: numbers(looks, field.name, False if pa.types.is_boolean(field.type) else np.nan)
        for field in looks.schema
        if pa.types.is_primitive(field.type)
    }
    window = np.repeat(windows, present.sum(axis=1))
    goal = metric.map(lambda name: plan.metrics[name].role == "goal", bool)

    # e-BH takes the current look alone, because a running maximum is no e-value.
    alone = goal & (plan.correction == "ebh")
    current = {name: look[name] for name in (*EVIDENCE, "progress") if name in look}
    best = {name: look[f"best_{name}"] for name in current}
    p = evidence = p_value(log_evidence(best))
    if alone.any():
        best = {name: np.where(alone, current[name], best[name]) for name in current}
        evidence = p_value(log_evidence(best))
    q, level, size = _correct(plan, evidence, goal, present)
    significant = q <= plan.alpha

    now = _intervals(plan, metric, current, level)
    adjusted = _intersect(now, _intervals(plan, metric, best, level), significant)
    drift = (look["effect"] < look["ci_low"]) | (look["effect"] > look["ci_high"])
    split_p = np.where(np.isnan(look["split_evidence"]), np.nan, p_value(look["split_evidence"]))
    changed = look.get("split_changed", np.zeros(len(looks), bool))
    broken = experiment.map(lambda name: bool(plan.split_of(name)), bool) & (split_p < SPLIT_THRESHOLD)
    if not plan.input.cumulative:
        broken |= changed
    verdict, supported = _verdict(plan, metric, look, np.sign(best["effect"]) * significant, adjusted, now)
    decision = np.select(
        [broken, drift & ~supported],
        [DECISIONS.index("check_split"), DECISIONS.index("check_drift")],
        verdict,
    )

    empty = look["ci_low"] > look["ci_high"]
    columns = look | {
        "window_end": pa.array(window, RESULTS.field("window_end").type, mask=window < YEAR_ONE),
        "experiment": experiment,
        "metric": metric,
        "variant": variant,
        "family": Names.repeat(family, len(looks)),
        "control": experiment.rename(plan.control_of),
        "status": Names(look["status"], STATUSES),
        "n_control": np.rint(look["n_control"]).astype(np.int64),
        "n_variant": np.rint(look["n_variant"]).astype(np.int64),
        "std_error": np.sqrt(look["variance"]),
        "p_value": p,
        "ci_low": np.where(empty, np.nan, look["ci_low"]),
        "ci_high": np.where(empty, np.nan, look["ci_high"]),
        "drift": drift,
        "q_value": q,
        "family_size": pa.array(size, mask=~goal),
        "significant": significant,
        "adjusted_ci_low": adjusted.low,
        "adjusted_ci_high": adjusted.high,
        "fixed_p_value": msprt.fixed_p(look["effect"] ** 2 / look["variance"]),
        "lift": look["effect"] / np.abs(look["mean_control"]),
        "lift_low": adjusted.lift_low,
        "lift_high": adjusted.lift_high,
        "srm_p_value": split_p,
        "decision": Names(decision, DECISIONS),
        "partial": window > through,
        "provisional": np.zeros(len(looks), bool),  # stage 6 knows which windows will be redone
        "split_changed": changed,
        "progress": numbers(looks, "progress"),
        "cap": numbers(looks, "cap"),
    }
    schema = RESULTS
    if "segment" in looks.column_names:
        schema, differs = SEGMENTS, p_value(look["most_differs"])
        evidence = np.where(alone, p_value(look["differs"]), differs)
        columns |= {name: Names.of(looks, name) for name in ("segment", "level")}
        # A period of `by_age` has the same visitors as the others, so it is not set against them.
        untested = np.where(Names.of(looks, "segment").equals(AGE), np.nan, 0)
        differs_q = _correct(plan, evidence + untested, goal, present).q
        columns |= {"differs_p_value": differs + untested, "differs_q_value": differs_q + untested}
    return table_of({name: nulled(columns[name]) for name in schema.names})


def p_value(log_ratio: Floats) -> Floats:
    """min(1, 1 / Λ), and 1 for a skipped look."""
    return np.exp(-np.fmax(log_ratio, 0))


def _correct(plan: Plan, p: Floats, goal: Bools, present: Bools) -> multiplicity.Corrected:
    """Corrects each window's goals together, with a result for each row. Other metrics stand alone."""
    grid = np.full(present.shape, np.nan)
    grid[present] = np.where(goal, p, np.nan)
    corrected = multiplicity.correct(grid, alpha=plan.alpha, correction=plan.correction)
    return multiplicity.Corrected(
        np.where(goal, corrected.q[present], p),
        np.where(goal, corrected.level[present], plan.alpha),
        np.repeat(corrected.size[:, 0], present.sum(axis=1)),
    )


def _intervals(plan: Plan, metric: Names, look: Mapping[str, Floats], level: Floats) -> Intervals:
    z2 = np.full(len(level), np.nan)
    tested = ~np.isnan(look["information"])
    for scales in {plan.scales(name) for name in plan.metrics}:
        rows = tested & metric.map(lambda name, s=scales: plan.scales(name) == s, bool)
        progress = look["progress"][rows] if "progress" in look else None
        z2[rows] = critical_z2(level[rows], look["information"][rows], progress, scales)
    margin = np.sqrt(look["variance"] * z2)
    relative = lift.fieller(
        effect=look["effect"],
        variance=look["variance"],
        mean0=look["mean_control"],
        variance0=look["variance_control"],
        shared=look["shared"],
        z2=z2,
    )
    return Intervals(look["effect"] - margin, look["effect"] + margin, *relative)


def _intersect(now: Intervals, best: Intervals, significant: Bools) -> Intervals:
    """Both looks' intervals at once. A skipped look sets no bound, and an empty interval is NaN."""
    low, high = np.fmax(now.low, best.low), np.fmin(now.high, best.high)
    lift_low, lift_high = np.fmax(now.lift_low, best.lift_low), np.fmin(now.lift_high, best.lift_high)
    empty = low > high
    # Where one look's lift is unbounded, the other's stands alone only if it agrees about 0.
    void = empty | (lift_low > lift_high) | (((lift_low > 0) | (lift_high < 0)) != significant)
    void |= np.isnan(now.lift_low) & ~np.isnan(now.low)
    return Intervals(
        *(np.where(empty, np.nan, end) for end in (low, high)),
        *(np.where(void, np.nan, end) for end in (lift_low, lift_high)),
    )


def _verdict(
    plan: Plan, metric: Names, look: Mapping[str, Floats], found: Floats, adjusted: Intervals, now: Intervals
) -> tuple[Ints, Bools]:
    """The decision before health checks, and whether the current look alone would reach it too.

    `found` is the sign of a significant effect, and 0 or NaN for none.
    """
    up = metric.map(lambda name: plan.metrics[name].direction == "up", bool)
    margin = metric.map(lambda name: plan.metrics[name].margin or np.nan, np.float64)
    guardrail = metric.map(lambda name: plan.metrics[name].role == "guardrail", bool)

    def safe(intervals: Intervals) -> Bools:
        return guardrail & np.where(up, intervals.lift_low > -margin, intervals.lift_high < margin)

    def small(intervals: Intervals) -> Bools:
        return (intervals.lift_low > -margin) & (intervals.lift_high < margin)

    gain = np.where(up, found, -found)
    cases = [gain > 0, safe(adjusted), gain < 0, small(adjusted)]
    holds = np.where(found > 0, look["look_ci_low"] > 0, look["look_ci_high"] < 0)
    verdict = np.select(cases, [DECISIONS.index(name) for name in ("better", "safe", "worse", "negligible")])
    return verdict, np.select(cases, [holds, safe(now), holds, small(now)], True)


def nulled(column: NDArray | Names | pa.Array) -> NDArray | Names | pa.Array:
    """What is undefined is null, never NaN or infinity."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        undefined = ~np.isfinite(column)
        return pa.array(column, mask=undefined if undefined.any() else None)
    return column
