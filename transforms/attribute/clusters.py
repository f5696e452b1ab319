"""The stage after stage 2 for a plan with `cluster`: it counts visitors, and adds them to their clusters."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...stats import clusters
from ...stats.arrays import Floats, Ints
from ...stats.moments import Moments
from ...stats.runs import Runs, sort_order
from ..check import flaws
from ..folding import Folded, without_ended
from ..metrics.measurement import Wait
from ..plan import Plan
from ..tables.columns import Names, Tables, numbers, table_of
from ..tables.hashing import Hashes, hash_text, pair
from ..tables.layers import Layers, stem
from ..tables.tally import Tally
from .counting import Cohort, Counting, Values, by_cell, summaries
from .due import table_name, waits


def count_clusters(plan: Plan, state: Tables, batch: Tables, through: int) -> Folded:
    """Gives what stage 2 gives other plans, with the sums of stats/clusters.py. Enrolment counts clusters.

    The state has each cluster's `arms`, and for each wait its totals so far, in all and in each level.
    """
    folded = Folded({})
    layers = {stem(name): Layers(state, stem(name), "key", replaces=True) for name in state}
    counted = []
    for wait in waits(plan):
        if (visitors := batch.get(table_name(wait))) is not None:
            totals = layers.setdefault(f"totals:{wait}", Layers({}, f"totals:{wait}", "key", replaces=True))
            counted.append(Counting(plan, visitors, wait, _Growing(totals)))
            if wait == Wait():
                _tally_arms(
                    visitors,
                    layers.setdefault("arms", Layers({}, "arms", "key", replaces=True)),
                    folded.tally,
                )
    folded.output = [summaries(counted) | flaws.signs(batch)]
    for each in layers.values():
        each.prune(lambda layer: without_ended(plan, layer, through))
        folded.state |= each.state()
    return folded


class _Growing:
    """Merges visitors by cell, as their clusters' `totals` grow."""

    def __init__(self, totals: Layers) -> None:
        self._totals = totals

    def __call__(
        self, visitors: pa.Table, cohort: Cohort, metrics: Mapping[str, Values]
    ) -> dict[str, Moments]:
        if not metrics:
            return {}
        keys = pair(numbers(visitors, "cluster"), _cell_hashes(cohort)[cohort.cell])
        order = sort_order(cohort.cell)  # and so by window, within a key
        order = order[sort_order(keys[order])]
        runs, cell = Runs.of(keys[order]), cohort.cell[order]
        firsts = order[runs.starts]
        known = list(self._totals.find(keys[firsts]))
        state = {"key": keys[firsts], **_owners(visitors, firsts)}

        def joining(name: str, rows: Ints | slice, values: Floats | float) -> tuple[Floats, Floats]:
            """What each visitor adds to their cluster's total, and what that was before."""
            added, saved = np.zeros(len(order)), np.zeros(len(firsts))
            added[rows] = values
            added = added[order]
            for found in known:
                saved[found.at] = numbers(found.rows, name, 0)
            after = runs.accumulate(np.add, added) + runs.spread(saved)
            state[name] = after[runs.lasts]
            before = np.roll(after, 1)
            before[runs.starts] = saved
            return added, before

        merged = by_cell(visitors, cohort, metrics)
        for name, (rows, measurement, variables) in metrics.items():
            size, size_before = joining(f"size:{name}", rows, variables[1] if variables[1:] else 1)
            if not measurement:
                new = np.bincount(cell, size * (size_before == 0), cohort.size).astype(float)
                merged[name] = replace(merged[name], n=new)
                continue
            value, total_before = joining(f"total:{name}", rows, variables[0])
            terms = clusters.growth(value, size, total_before, size_before)
            sums = {key: np.bincount(cell, term, cohort.size).astype(float) for key, term in terms.items()}
            merged[name] = Moments.named(merged[name].columns() | sums)
        self._totals.add(table_of(state))
        return merged


def _cell_hashes(cohort: Cohort) -> Hashes:
    """A hash of each cell's arm and level, whatever its window."""
    hashes = np.zeros(cohort.size, np.uint64)
    for column in cohort.names.values():
        if isinstance(column, Names):
            hashes = pair(hashes, hash_text(column.arrow()))
    return hashes


def _owners(visitors: pa.Table, rows: Ints) -> dict[str, Hashes | Names]:
    """The columns by which state is sharded, and dropped when an experiment ends."""
    return {
        "cluster": numbers(visitors, "cluster")[rows],
        "experiment": Names.of(visitors, "experiment")[rows],
    }


def _tally_arms(visitors: pa.Table, arms: Layers, tally: Tally) -> None:
    """Tallies each experiment's clusters, and those that are seen in two arms."""
    keys = pair(numbers(visitors, "cluster"), hash_text(visitors["experiment"]))
    order = sort_order(keys)
    runs, variant = Runs.of(keys[order]), hash_text(visitors["variant"])[order]
    firsts = order[runs.starts]
    low, high = runs.reduce(np.minimum, variant), runs.reduce(np.maximum, variant)
    is_new, was_mixed = np.ones(len(firsts), bool), np.zeros(len(firsts), bool)
    for at, rows in arms.find(keys[firsts]):
        is_new[at] = False
        was_mixed[at] = numbers(rows, "low") != numbers(rows, "high")
        low[at], high[at] = (
            np.minimum(low[at], numbers(rows, "low")),
            np.maximum(high[at], numbers(rows, "high")),
        )
    newly_mixed = (low != high) & ~was_mixed
    experiment = Names.of(visitors, "experiment")[firsts]
    tally["clusters"].update(experiment[is_new].counts())
    tally["clusters in two arms"].update(experiment[newly_mixed].counts())
    changed = np.flatnonzero(is_new | newly_mixed)
    columns = {"key": keys[firsts[changed]], "low": low[changed], "high": high[changed]}
    arms.add(table_of(columns | _owners(visitors, firsts[changed])))
