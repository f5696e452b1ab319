"""Stage 4: each variant against its control, with the running p-value and interval."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...stats.arrays import Bools, Ints
from ...stats.moments import Moments
from ...stats.runs import Runs
from ..check import flaws
from ..check.events import MAX_ARMS, too_many_arms
from ..folding import ENROLLED, Folded, without_ended
from ..plan import Plan
from ..tables.cohorts import level_tables
from ..tables.columns import Names, Tables, concat, group, numbers, pack, table_of
from ..tables.instants import FOREVER
from ..tables.tally import Tally
from . import shares
from .looks import CARRIED, look, remember
from .split import bases, split_evidence, watch
from .totals import Totals
from .weighing import weigh


def compare(plan: Plan, state: Tables, batch: Tables, through: int) -> Folded:
    """Gives a look for each comparison at each window in which its experiment changed.

    The state is each series' latest `totals`, with what it carries from look to look, and the arms'
    `shares` over time. The output's `ticks` are the windows in which an experiment counted anyone.
    Levels pass through, since stage 5 compares them a block at a time.
    """
    folded = Folded({})
    advanced = _advance(plan, state, batch, folded) if len(batch.get("totals", ())) else state
    folded.state = {name: without_ended(plan, table, through) for name, table in advanced.items()}
    shares.note_shares(plan, advanced, folded)
    flaws.observe_experiments(plan, state, batch, through, folded)
    return folded


def _advance(plan: Plan, state: Tables, batch: Tables, folded: Folded) -> Tables:
    """Fills in the output, and gives the new state."""
    totals = Totals(plan, state.get("totals"), batch["totals"])
    _tally_arms(plan, totals, folded.tally)
    carried = totals.carried("split_evidence")
    evidence = {basis: split_evidence(plan, totals, basis, carried) for basis in bases(plan)}
    watched = {basis: watch(plan, totals, basis) for basis in bases(plan)}

    looks = []
    for metric in plan.metrics:
        is_variant = totals.control != np.arange(totals.size)
        series, tick = totals.looks_of(np.flatnonzero(totals.metric.equals(metric) & is_variant))
        window, basis = totals.window_at[tick], metric if plan.summaries else ENROLLED
        split = {"split_evidence": evidence[basis][tick], "split_changed": watched[basis].changed[tick]}
        columns = _looks(plan, totals, metric, series, window)
        looks.append(table_of({**totals.names(series), "window": window, **columns, **split}))
    levels = {
        name: table.append_column("changed_at", _changed_at(totals, watched[ENROLLED].changed, table))
        for name, table in level_tables(batch).items()
    }
    folded.output = [{"looks": concat(looks), "ticks": totals.ticks(), **levels}]

    state = state | {"totals": totals.state()}
    if arrivals := [table for found in watched.values() for table in found.arrivals if len(table)]:
        state["shares"] = shares.extend(plan, state.get("shares"), arrivals)
    return state


def _looks(plan: Plan, totals: Totals, metric: str, series: Ints, window: Ints) -> dict[str, NDArray]:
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
    columns = look(plan, metric, control, variant, planned_visitors=sizes, counts=counts)
    columns |= remember(columns, runs, {name: totals.carried(name)[compared] for name in names})
    for name in names:
        totals.carried(name)[compared] = columns[name][runs.lasts]
    return columns


def _weighed(totals: Totals, series: Ints, window: Ints) -> tuple[Moments, Moments]:
    runs = Runs.of(series)
    compared = series[runs.starts]
    own = totals.own(totals.control[series], window), totals.own(series, window)
    weighed = weigh(*own, runs, lambda name: totals.carried(f"strata_{name}")[compared])
    for name, total in weighed.sums.items():
        totals.carried(f"strata_{name}")[compared] = total
    return weighed.control, weighed.variant


def _changed_at(totals: Totals, changed: Bools, levels: pa.Table) -> pa.Array:
    """For each row, the first of these windows by which its whole experiment's split had changed."""
    ticks = np.flatnonzero(changed)
    firsts = ticks[Runs.of(totals.experiment_at.codes[ticks]).starts]
    since = {totals.experiment_at.name(tick): totals.window_at[tick] for tick in firsts}
    return pa.array(Names.of(levels, "experiment").map(lambda name: since.get(name, FOREVER), np.int64))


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
