"""The doubt that arms were given to accounts, stores or the like, and not to visitors one by one."""

import json
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....stats.agreement import NEARLY_ALWAYS, agreement
from ....stats.arrays import Ints
from ....stats.runs import Runs, sort_order
from ...tables.columns import Names, numbers
from ...tables.hashing import Hashes, hash_text, pair
from ...tables.tally import Tally
from ..spelling import loose
from .base import PASSED, DoubtCheck, Finding, Log, failed, not_made
from .sampled import NO_SAMPLE, SAMPLED, Sampled

_LEAST_VALUES = 10
_LEVEL = 1e-5  # of one column, in one experiment and one sample
_LEAST_VISITORS = 50  # outside the largest arm
_COMPARED = "unit compared"
# A hash bucket settles the arm, though visitors were assigned one by one. An arm may have its own pages.
_OF_THE_ARM = re.compile(r"bucket|slot|variant|variation|(url|href|path|pathname|title)$")


class Unit(NamedTuple):
    """Two `visitors` who share one of the column's `values` share an arm with the chance `agreement`."""

    experiment: str
    column: str
    values: int
    visitors: int
    agreement: float
    by_chance: float


class Units(DoubtCheck):
    kind = "unit"

    def observe_sample(self, sample: Sampled, tally: Tally) -> None:
        exposed = ~Names.of(sample.rows, "variant").equals("")
        columns = [name for name in sample.unnamed if not _OF_THE_ARM.search(loose(name).rpartition(".")[2])]
        if not (columns and exposed.any()):
            return
        tally[SAMPLED]["other columns"] += 1
        experiments = list(_experiments(sample, np.flatnonzero(exposed)))
        tally[_COMPARED].update(each.name for each in experiments if _minority(each.arm) >= _LEAST_VISITORS)
        for column in columns if experiments else ():
            values = sample.hashes(column)
            for each in experiments if len(np.unique(values[exposed])) >= _LEAST_VALUES else ():
                if unit := _unit(each, column, values[each.rows]):
                    tally.sample(f"{self.kind}:{each.name}")[json.dumps(unit)] += 1

    def judge(self, log: Log, experiment: str) -> Finding:
        if found := units(log.tally, experiment):
            unit = found[0]
            return failed(
                f"Visitors who share a value of {unit.column!r} share an arm {unit.agreement:.0%} of the "
                f"time, where chance would give {unit.by_chance:.0%} ({unit.visitors:,} visitors and "
                f"{unit.values:,} values in a sample). Arms were probably assigned by that column, so the "
                "visitors are not independent, and the intervals are too narrow. Set cluster = "
                f"{json.dumps(unit.column)} under [columns], unless the arm itself decides that column."
            )
        if log.tally[_COMPARED][experiment]:
            return PASSED
        if not log.tally[SAMPLED]:
            return not_made(NO_SAMPLE)
        if not log.tally[SAMPLED]["other columns"]:
            return not_made("the sampled exposures have no other column")
        return not_made("the sample has too few of its visitors in several arms")


def units(tally: Tally, experiment: str) -> list[Unit]:
    """The columns that seem to settle the arm. The coarsest comes first, since it holds the others."""
    noted = tally.get_sample(f"{Units.kind}:{experiment}")
    found = [Unit(*json.loads(unit)) for unit in sorted(noted)]
    return sorted(found, key=lambda unit: (-round(unit.agreement, 1), -unit.visitors, unit.values))


class _Experiment(NamedTuple):
    name: str
    rows: Ints  # the first exposure of each visitor, or of each cluster, in an order that is by lot
    arm: Ints


def _experiments(sample: Sampled, exposures: Ints) -> Iterator[_Experiment]:
    """The experiments that have enough visitors in the sample to share ten values."""
    rows, who = sample.rows, numbers(sample.rows, "visitor")
    if column := sample.plan.columns.cluster:
        who = np.where(cluster := sample.hashes(column), cluster, who)
    seat = pair(who, hash_text(rows["experiment"]))
    order = exposures[sort_order(numbers(rows, "time")[exposures])]
    order = order[sort_order(seat[order])]
    firsts = order[Runs.of(seat[order]).starts]
    experiment, arm = Names.of(rows, "experiment"), Names.of(rows, "variant").codes.astype(np.int64)
    firsts = firsts[sort_order(experiment.codes[firsts])]
    for own in np.split(firsts, Runs.of(experiment.codes[firsts]).starts[1:]):
        if len(own) >= 2 * _LEAST_VALUES:
            yield _Experiment(experiment.name(own[0]), own, arm[own])


def _minority(arm: Ints) -> int:
    return len(arm) - int(np.bincount(arm).max())


def _unit(experiment: _Experiment, column: str, values: Hashes) -> Unit | None:
    order = np.flatnonzero(values)
    if len(order) < 2 * _LEAST_VALUES:
        return None
    order = order[sort_order(values[order])]
    arm = experiment.arm[order]
    found = agreement(Runs.of(values[order]), arm)
    enough = found.values >= max(_LEAST_VALUES, len(np.unique(arm)) + 1)  # or it only names the arms
    if not enough or found.kappa < NEARLY_ALWAYS or found.log_evidence < -np.log(_LEVEL):
        return None
    return Unit(experiment.name, column, found.values, found.visitors, found.observed, found.by_chance)
