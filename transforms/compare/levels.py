"""The levels of one experiment's segments: each as an experiment of its own, and against the rest.

Arrays here are by level, arm and window.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...stats import clusters, msprt
from ...stats.arrays import Bools, Floats, Ints
from ...stats.estimates import difference
from ...stats.moments import Moments
from ...stats.runs import Runs
from ..folding import ENROLLED
from ..metrics.assessed import Assessed
from ..metrics.measurement import Measurement
from ..plan import Plan
from ..plan.experiments import shares
from ..plan.measurements import AGE
from ..tables.cohorts import phase_metric
from ..tables.columns import numbers, select
from . import buckets
from .level_totals import LevelTotals
from .looks import CARRIED, look, remember
from .split import WATCHED, both_ratios, phase_count, split_ratio, watch_shares
from .weighing import weigh

_Pair = tuple[Moments, Moments]


class LevelLooks(NamedTuple):
    by_metric: dict[str, dict[str, NDArray]]  # columns that broadcast to level, variant and window
    counted: Bools  # by window: someone was counted, and not merely exposed


def compare_levels(
    plan: Plan, totals: LevelTotals, windows: Ints, tables: Sequence[pa.Table], bucketed: pa.Table | None
) -> LevelLooks:
    """Adds the rows of `windows`, which follow all earlier ones, to `totals`, and gives their looks.

    `bucketed` has all of the experiment's rows by bucket, if it has any.
    """
    own, nobody = totals.arrange(windows, tables), np.zeros((*totals.shape, len(windows)))
    split = _test_split(plan, totals, {metric: moments.n for metric, moments in own.items()}, nobody)
    looks, counted = {}, np.zeros(len(windows), bool)
    for metric in sorted(plan.metrics_of(totals.experiment)):
        before = totals.moments(metric)
        if moments := own.get(metric) or (before and before.map(lambda _: nobody)):
            counted |= moments.n.any(axis=(0, 1))
            running = Moments.joined([before, moments], -1).so_far()[..., 1:] if before else moments.so_far()
            totals.keep(metric, running[..., -1].columns())
            looks[metric] = (
                _looks(plan, totals, metric, moments, running, buckets.of_metric(bucketed, metric), windows)
                | split
            )
    return LevelLooks(looks, counted)


def _looks(
    plan: Plan,
    totals: LevelTotals,
    metric: str,
    own: Moments,
    running: Moments,
    bucketed: pa.Table,
    ends: Ints,
) -> dict[str, NDArray]:
    levels, arms, windows = own.n.shape
    runs, plain, measurement = (
        Runs.even(levels * (arms - 1), windows),
        _pairs(running),
        plan.measurements[metric],
    )

    def weighed(prefix: str, moments: Moments) -> _Pair:
        found = weigh(*_pairs(moments), runs, lambda name: totals.recall_variants(metric, prefix + name))
        totals.keep_variants(metric, {prefix + name: total for name, total in found.sums.items()})
        return found.control, found.variant

    if measurement.buckets:
        inside, rest = _by_bucket(measurement, totals, bucketed, ends, running.n)
    elif totals.changing:
        inside = measurement.assess(*weighed("strata_", own))
        rest = measurement.assess(*weighed("rest_", _others(totals, own)))
    else:
        inside = measurement.assess(*plain)
        rest = measurement.assess(*_pairs(_others(totals, running)))
    columns = look(plan, metric, inside, counts=(plain[0].n, plain[1].n))
    columns["differs"] = _differs(plan, metric, inside, rest)

    carried = remember(columns, runs, {name: totals.recall_variants(metric, name) for name in CARRIED})
    earlier = runs.spread(totals.recall_variants(metric, "most_differs"))
    carried["most_differs"] = np.fmax(runs.accumulate(np.fmax, columns["differs"]), earlier)
    totals.keep_variants(metric, {name: column[runs.lasts] for name, column in carried.items()})
    return {name: column.reshape(levels, arms - 1, windows) for name, column in (columns | carried).items()}


def _others(totals: LevelTotals, moments: Moments) -> Moments:
    """For each level, the moments of the other levels of its segment."""
    rests = []
    for segment in totals.segments:
        own = moments[segment]
        filled = (own.n > 0).astype(float)
        # A cluster may have visitors in several levels.
        rests.append(clusters.overlapping(own.others(), filled.sum(axis=0) - filled))
    return Moments.joined(rests)


def _by_bucket(
    measurement: Measurement, totals: LevelTotals, rows: pa.Table, windows: Ints, n: Floats
) -> tuple[Assessed, Assessed]:
    """The estimates of each level, and of the rest of its segment, laid end to end."""
    assert measurement.buckets
    rows = select(rows, numbers(rows, "window") <= windows[-1])
    arrivals, level = buckets.arrivals(measurement, rows, totals.arms, windows), totals.level_of(rows)
    inside, rest = [], []
    for segment in totals.segments:
        in_segment = (segment.start <= level) & (level < segment.stop)
        for at in range(segment.start, segment.stop):
            inside.append(measurement.buckets.assess(measurement, arrivals.take(level == at), n[at]))
            if totals.levels[at].segment == AGE:
                rest.append(inside[-1])  # its periods are not set against one another
                continue
            others = arrivals.take(in_segment & (level != at))
            rest.append(measurement.buckets.assess(measurement, others, n[segment].sum(axis=0) - n[at]))
    return Assessed.joined(inside).map(np.ravel), Assessed.joined(rest).map(np.ravel)


def _differs(plan: Plan, metric: str, first: Assessed, second: Assessed) -> Floats:
    """log Λ against equal effects; NaN where either's look is skipped."""
    gap = difference(first.estimate, second.estimate)
    ratio = msprt.log_likelihood_ratio(gap.effect**2 / gap.variance, gap.information, plan.scales(metric))
    return np.where((first.status == 0) & (second.status == 0), ratio, np.nan)


def _test_split(
    plan: Plan, totals: LevelTotals, arrivals: Mapping[str, Floats], nobody: Floats
) -> dict[str, NDArray]:
    def counts(metric: str) -> Floats:
        running = np.nan_to_num(totals.recall(metric, "n"))[..., None] + arrivals.get(metric, nobody).cumsum(
            -1
        )
        totals.keep(metric, {"n": running[..., -1]})
        return running.transpose(0, 2, 1)

    def declared(phase: int | None) -> Floats:
        split = shares(plan.split_of(totals.experiment), phase)
        return np.array([[split.get(arm, 0) if split else np.nan for arm in totals.arms]])

    enrolled = counts(ENROLLED)
    evidence, changed = np.full(enrolled.shape[:2], np.nan), np.zeros(enrolled.shape[:2], bool)
    if not totals.changing:
        evidence = split_ratio(enrolled, declared(None))
        changed, after = watch_shares(
            plan, enrolled, {name: totals.recall(ENROLLED, name) for name in WATCHED}
        )
        totals.keep(ENROLLED, after)
    for phase in range(phase_count(plan, totals.experiment)):
        evidence = both_ratios(evidence, split_ratio(counts(phase_metric(ENROLLED, phase)), declared(phase)))
    earlier = np.fmax.reduce(totals.recall(ENROLLED, "split_evidence"), axis=1, keepdims=True)
    evidence = np.fmax(np.fmax.accumulate(evidence, axis=1), earlier)
    totals.keep(ENROLLED, {"split_evidence": evidence[:, -1:]})
    return {"split_evidence": evidence[:, None], "split_changed": changed[:, None]}


def _pairs(arms: Moments) -> _Pair:
    """The control's and the variant's moments for each level, variant and window, laid end to end."""
    variants = arms.n.shape[1] - 1
    return arms[:, :1].map(lambda column: column.repeat(variants, 1).ravel()), arms[:, 1:].map(np.ravel)
