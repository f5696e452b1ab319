"""The shape of each stage's pure function: (plan, state, due batches, time) -> (state, output)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from .plan import Plan
from .tables.columns import Names, Tables, compact, select, whole
from .tables.instants import BEGINNING, FOREVER, window_end
from .tables.tally import Tally

ENROLLED = ""  # the metric under which exposed visitors are counted, for the split test


@dataclass
class Folded:
    """`tally` adds up over folds, while `levels` (such as pending visitors) replaces the last."""

    state: Tables
    output: Iterable[Tables] = ()
    tally: Tally = field(default_factory=Tally)
    levels: Tally = field(default_factory=Tally)
    rejected: pa.Table | None = None


class Timing(NamedTuple):
    """What stage 2 must know of a step, besides how far to count."""

    latest: int = BEGINNING  # the time of the log's last event
    early: bool = False  # whether to take the early look


# The time is exclusive: everything before it has arrived. State and batches start as {}.
Fold = Callable[[Plan, Tables, Tables, int], Folded]


def families(plan: Plan, table: pa.Table) -> Names:
    """Each row's family. An experiment's levels are a family of their own, under its name."""
    experiment = Names.of(table, "experiment")
    if "segment" in table.column_names:
        return experiment
    return experiment.rename(lambda name: plan.experiment(name).family)


def last_window(plan: Plan, experiment: str, delay: int) -> int:
    """The end of the last window in which the experiment can count a visitor after `delay`."""
    end = plan.span(experiment)[1]
    return FOREVER if end == FOREVER else window_end(end - 1 + delay, plan.window_length)


def ended(plan: Plan, through: int) -> set[str]:
    """The experiments that can count nobody more."""
    delay = max(map(plan.delay, plan.metrics))
    return {name for name in plan.experiments if last_window(plan, name, delay) <= min(through, FOREVER - 1)}


def without_ended(plan: Plan, table: pa.Table, through: int) -> pa.Table:
    """The rows of experiments that can still count someone; `table` itself if that is all of them."""
    return without(table, ended(plan, through))


def without(table: pa.Table, experiments: set[str]) -> pa.Table:
    """The rows of other experiments; `table` itself if that is all of them."""
    if not experiments or experiments.isdisjoint(whole(table["experiment"]).dictionary.to_pylist()):
        return table
    return compact(select(table, ~Names.of(table, "experiment").map(experiments.__contains__, bool)))
