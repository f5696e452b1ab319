"""A visitor's first exposure to an experiment sets their arm for good."""

from typing import Any

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools
from ...stats.runs import Runs, in_order, ranges
from ..metrics.variables import segment_column, value_column
from ..plan import Plan
from ..tables.columns import Names, group, numbers, replaced, select, table_of
from ..tables.hashing import Hashes, hash_text, pair, unpair
from ..tables.layers import Layers
from ..tables.tally import Tally
from ..tables.timeline import Timeline

AMBIGUOUS = ""  # the variant of a visitor who met two arms at the same first instant


def within_span(plan: Plan, rows: pa.Table) -> Bools:
    """Which rows lie between their experiment's `start` and `end`."""
    if not any(experiment.start or experiment.end for experiment in plan.experiments.values()):
        return np.ones(len(rows), bool)
    start, end = Names.of(rows, "experiment").map(plan.span, np.int64).reshape(-1, 2).T
    time = numbers(rows, "time")
    return (start <= time) & (time < end)


def enrol_new(plan: Plan, exposures: pa.Table, roll: Layers, tally: Tally) -> pa.Table:
    """The first exposure of each newly enrolled visitor, who is added to the `roll`.

    The roll has a row for each visitor in each experiment, sorted by `seat`, a hash of the two.
    """
    experiment = Names.of(exposures, "experiment")
    seats = pair(numbers(exposures, "visitor"), hash_text(exposures["experiment"]))
    order, seats = in_order(seats)
    runs = Runs.of(seats)
    time, variant = numbers(exposures, "time")[order], Names.of(exposures, "variant")[order]

    first_time = runs.reduce(np.minimum, time)
    firsts = np.flatnonzero(time == runs.spread(first_time))
    ties = Runs.of(seats[firsts])
    arm = ties.reduce(np.minimum, variant.codes[firsts])
    vocabulary = list(dict.fromkeys([*variant.vocabulary, AMBIGUOUS]))
    arm[arm != ties.reduce(np.maximum, variant.codes[firsts])] = vocabulary.index(AMBIGUOUS)
    rows, seats = order[runs.starts], seats[runs.starts]

    new = np.ones(len(seats), bool)
    for known in roll.find(seats):
        new[known.at] = False
        earlier = Names.of(known.rows, "variant")
        vocabulary = list(dict.fromkeys([*vocabulary, *earlier.vocabulary]))
        arm[known.at] = earlier.map({name: code for code, name in enumerate(vocabulary)}.get, np.int32)
    placed = arm != vocabulary.index(AMBIGUOUS)
    crossed = (variant.codes != runs.spread(arm)) & runs.spread(placed)
    tally["crossovers"].update(experiment[order[crossed]].counts())
    tally["ambiguous"].update(experiment[rows[new & ~placed]].counts())

    arms = {"experiment": experiment[rows], "variant": Names(arm, vocabulary)}
    values = {
        name: ties.reduce(np.fmax, numbers(exposures, name)[order[firsts]])
        for name in map(value_column, plan.value_columns)
    }
    levels = {
        name: _greatest(Names.of(exposures, name)[order[firsts]], ties)
        for name in map(segment_column, plan.text_columns)
    }
    roll.add(select(table_of({"seat": seats, **arms}), new))
    visitors = {
        "visitor": numbers(exposures, "visitor")[rows],
        "time": first_time,
        **arms,
        **values,
        **levels,
    }
    if plan.columns.cluster:
        cluster = ties.reduce(np.maximum, numbers(exposures, "cluster", 0)[order[firsts]])
        tally["without a cluster"].update(experiment[rows[new & placed & (cluster == 0)]].counts())
        visitors["cluster"] = np.where(cluster == 0, seats, cluster)  # without one, a visitor stands alone
    return select(table_of(visitors), new & placed)


def _greatest(names: Names, runs: Runs) -> Names:
    names = names.compact()
    return Names(runs.reduce(np.maximum, names.ranks()), sorted(names.vocabulary))


def seated(roll: pa.Table) -> Hashes:
    """The visitor in each seat."""
    return unpair(numbers(roll, "seat"), hash_text(roll["experiment"]))


def expose_assigned(plan: Plan, assigned: pa.Table, events: pa.Table) -> tuple[pa.Table, pa.Table]:
    """Turns assignments into exposures at each visitor's first event. Also gives those still waiting."""
    start = Names.of(assigned, "experiment").map(lambda name: plan.span(name)[0], np.int64)
    timeline = Timeline(numbers(assigned, "visitor"), events)
    time, found = timeline.first_from(start[timeline.matched])
    # One exposure for each event of that instant, which gives any level that the assignment lacks.
    low = timeline.search(time)
    count = np.where(found, timeline.search(time + 1) - low, 0)
    met = np.repeat(timeline.matched, count)
    exposures, firsts = assigned.take(met), events.take(timeline.rows[ranges(low, count)])
    columns: dict[str, Any] = {"time": numbers(firsts, "time")}
    for name in map(segment_column, plan.text_columns):
        own = Names.of(exposures, name)
        columns[name] = own.where(~own.equals(""), Names.of(firsts, name))
    if plan.columns.cluster:
        own = numbers(exposures, "cluster", 0)
        columns["cluster"] = np.where(own == 0, numbers(firsts, "cluster", 0), own)
    return replaced(exposures, columns), select(assigned, np.bincount(met, minlength=len(assigned)) == 0)


def tally_arms(visitors: pa.Table, tally: Tally) -> None:
    experiment, variant = Names.of(visitors, "experiment"), Names.of(visitors, "variant")
    arm, examples = group(experiment.codes, variant.codes)
    for row, count in zip(examples.tolist(), np.bincount(arm).tolist(), strict=True):
        tally.arms(experiment.name(row))[variant.name(row)] += count
