"""Stage 4: each variant against its control, with the running p-value and interval."""

from operator import itemgetter

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...stats.arrays import Ints
from ...stats.moments import Moments
from ...stats.runs import Runs
from ..check import flaws
from ..check.events import MAX_ARMS, too_many_arms
from ..folding import ENROLLED, Folded, without_ended
from ..metrics.assessed import Assessed
from ..plan import Plan
from ..tables.cohorts import BUCKETS, LEVEL_BUCKETS, level_tables
from ..tables.columns import Names, Tables, concat, group, numbers, pack, rows_by, select, table_of
from ..tables.instants import BEGINNING, FOREVER
from ..tables.tally import Tally
from . import buckets, shares
from .early import early_looks
from .looks import CARRIED, look, remember
from .notes import note
from .split import bases, split_evidence, watch
from .totals import Totals
from .weighing import weigh


def compare(plan: Plan, state: Tables, batch: Tables, through: int) -> Folded:
    """Gives a look for each comparison at each window in which its experiment changed.

    The state is each series' latest `totals`, with what it carries from look to look, any `buckets`, and the
    arms' `shares` over time. The output's `ticks` are the windows in which an experiment counted anyone.
    Levels pass through, since stage 5 compares them a block at a time.
    """
    folded = Folded({})
    advanced, output, changed_at = state, {}, _changed_before(state)
    if len(batch.get("totals", ())):
        advanced, output = _advance(plan, state, batch, changed_at, folded.tally)
    for name, table in level_tables(batch).items():
        since = Names.of(table, "experiment").map(lambda name: changed_at.get(name, FOREVER), np.int64)
        output[name] = table.append_column("changed_at", pa.array(since))
    if LEVEL_BUCKETS in batch:
        output[LEVEL_BUCKETS] = batch[LEVEL_BUCKETS]
    if len(batch.get("early", ())):
        output["early"] = early_looks(plan, advanced["totals"], batch["early"], as_of=through - 1)
    folded.output = [output] if output else []
    folded.state = {name: without_ended(plan, table, through) for name, table in advanced.items()}
    shares.note_shares(plan, advanced, folded)
    _note_variance_removed(advanced, folded)
    flaws.observe_experiments(plan, state, batch, through, folded)
    return folded


def _advance(
    plan: Plan, state: Tables, batch: Tables, changed_at: dict[str, int], tally: Tally
) -> tuple[Tables, Tables]:
    """Gives the new state and the output. `changed_at` gains the window by which each split has changed."""
    totals = Totals(plan, state.get("totals"), batch["totals"])
    _tally_arms(plan, totals, tally)
    bucketed = buckets.joined(BUCKETS, state, batch)
    carried = totals.carried("split_evidence")
    evidence = {basis: split_evidence(plan, totals, basis, carried) for basis in bases(plan)}
    watched = {basis: watch(plan, totals, basis) for basis in bases(plan)}

    looks = []
    for metric in plan.metrics:
        is_variant = totals.control != np.arange(totals.size)
        series, tick = totals.looks_of(np.flatnonzero(totals.metric.equals(metric) & is_variant))
        window, basis = totals.window_at[tick], metric if plan.summaries else ENROLLED
        split = {"split_evidence": evidence[basis][tick], "split_changed": watched[basis].changed[tick]}
        columns = _looks(plan, totals, metric, series, window, bucketed)
        looks.append(table_of({**totals.names(series), "window": window, **columns, **split}))
    if plan.has_segments:
        ticks = np.flatnonzero(watched[ENROLLED].changed)
        for tick in ticks[Runs.of(totals.experiment_at.codes[ticks]).starts]:
            changed_at.setdefault(totals.experiment_at.name(tick), int(totals.window_at[tick]))

    state = state | {"totals": totals.state()}
    if arrivals := [table for found in watched.values() for table in found.arrivals if len(table)]:
        state["shares"] = shares.extend(plan, state.get("shares"), arrivals)
    if bucketed is not None:
        state[BUCKETS] = buckets.merged(plan, bucketed)
    return state, {"looks": concat(looks), "ticks": totals.ticks()}


def _looks(
    plan: Plan, totals: Totals, metric: str, series: Ints, window: Ints, bucketed: pa.Table | None
) -> dict[str, NDArray]:
    measurement = plan.measurements[metric]
    control, variant = totals.at(totals.control[series], window), totals.at(series, window)
    counts, names, sizes = (control.n.copy(), variant.n.copy()), CARRIED, None
    changing = totals.changing[series]
    if changing.any():
        weighed = _weighed(totals, series[changing], window[changing])
        for plain, stand_in in zip((control, variant), weighed, strict=True):
            unknown = np.isnan(plain.m2)  # a summary without a variance still skips its look
            for name, column in plain.columns().items():
                column[changing] = stand_in.columns()[name]
            plain.m2[unknown] = np.nan
    if plan.planned_visitors or any(map(plan.planned_of, plan.experiments)):
        sizes = totals.experiment[series].map(lambda name: plan.planned_of(name) or np.nan, np.float64)
        names = (*CARRIED, "best_progress")

    runs = Runs.of(series)
    compared = series[runs.starts]
    if measurement.buckets and len(series):
        assessed = _by_bucket(plan, totals, metric, series, window, buckets.of_metric(bucketed, metric))
    else:
        assessed = measurement.assess(control, variant)
    columns = look(plan, metric, assessed, planned_visitors=sizes, counts=counts)
    columns |= remember(columns, runs, {name: totals.carried(name)[compared] for name in names})
    for name in names:
        totals.carried(name)[compared] = columns[name][runs.lasts]
    if measurement.covariates:
        totals.carried("variance_removed")[compared] = assessed.variance_removed[runs.lasts]
    return columns


def _weighed(totals: Totals, series: Ints, window: Ints) -> tuple[Moments, Moments]:
    runs = Runs.of(series)
    compared = series[runs.starts]
    own = totals.own(totals.control[series], window), totals.own(series, window)
    weighed = weigh(*own, runs, lambda name: totals.carried(f"strata_{name}")[compared])
    for name, total in weighed.sums.items():
        totals.carried(f"strata_{name}")[compared] = total
    return weighed.control, weighed.variant


def _by_bucket(
    plan: Plan, totals: Totals, metric: str, series: Ints, window: Ints, rows: pa.Table
) -> Assessed:
    """The estimate of each of the `series` at its `window`, an experiment at a time."""
    measurement, rows_of, assessed = plan.measurements[metric], rows_by(rows, "experiment"), []
    assert measurement.buckets
    for looks in np.split(np.arange(len(series)), Runs.of(totals.experiment.codes[series]).starts)[1:]:
        variants, variant = np.unique(series[looks], return_inverse=True)
        windows, place = np.unique(window[looks], return_inverse=True)
        experiment = totals.experiment.name(variants[0])
        arms = [plan.control_of(experiment), *map(totals.variant.name, variants)]
        own = rows.take(rows_of[experiment]) if experiment in rows_of else rows[:0]
        n = totals.at(np.append(totals.control[variants[0]], variants)[:, None], windows).n
        found = measurement.buckets.assess(measurement, buckets.arrivals(measurement, own, arms, windows), n)
        assessed.append(found.map(itemgetter((variant, place))))
    return Assessed.joined(assessed)


def _note_variance_removed(state: Tables, folded: Folded) -> None:
    """Notes for each experiment the share of V that covariates have removed, by metric and variant."""
    if "totals" not in state or "variance_removed" not in state["totals"].column_names:
        return
    tested = select(state["totals"], np.isfinite(numbers(state["totals"], "variance_removed")))
    facts: dict[str, dict[str, dict[str, float]]] = {}
    for row in tested.select(["experiment", "metric", "variant", "variance_removed"]).to_pylist():
        by_variant = facts.setdefault(row["experiment"], {}).setdefault(row["metric"], {})
        by_variant[row["variant"]] = round(row["variance_removed"], 4)
    running = Names.of(folded.state["totals"], "experiment").counts()
    for experiment, fact in facts.items():
        note(folded, "variance_removed", experiment, fact, ended=experiment not in running)


def _changed_before(state: Tables) -> dict[str, int]:
    """The experiments whose split had changed before this fold."""
    if "totals" not in state:
        return {}
    changed = numbers(state["totals"], "split_changed") == 1
    return dict.fromkeys(Names.of(state["totals"], "experiment")[changed].counts(), BEGINNING)


def _tally_arms(plan: Plan, totals: Totals, tally: Tally) -> None:
    """Refuses an absurd number of arms. Summaries have no exposures, so their arms are tallied here."""
    peers = Runs.of(pack(totals.experiment.codes, totals.metric.codes))
    if peers.lengths.max() > MAX_ARMS:
        raise too_many_arms(totals.experiment.name(peers.starts[peers.lengths.argmax()]))
    if plan.summaries:
        n = numbers(totals.rows, "n")
        before = np.where(totals.oldest < totals.saved, n[totals.oldest], 0)
        arm, examples = group(totals.experiment.codes, totals.variant.codes)
        largest = np.zeros((2, len(examples)))
        np.maximum.at(largest[0], arm, before)
        np.maximum.at(largest[1], arm, n[totals.newest])
        for series, gain in zip(examples, (largest[1] - largest[0]).tolist(), strict=True):
            tally.arms(totals.experiment.name(series))[totals.variant.name(series)] += round(gain)
