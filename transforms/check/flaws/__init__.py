"""The checks for a flawed log, and the calls by which each stage runs them."""

from collections.abc import Mapping
from typing import NamedTuple

from ...folding import Folded
from ...plan import Plan
from ...tables.columns import Tables
from ...tables.tally import Tally
from ..events import Checked
from . import (
    copies,
    expected,
    ids,
    imbalance,
    linked_arms,
    lost_rows,
    outcomes,
    outliers,
    reading,
    several_rows,
    times,
    unit,
)
from .base import EXPOSURES, SIGNS, Batch, Check, DoubtCheck, Finding, Log, Shard, not_made
from .sampled import SAMPLED, Sampled

__all__ = ["CHECKS", "EXPOSURES", "Batch", "Finding", "Log", "Shard"]

# In the order in which they are shown.
CHECKS: tuple[Check, ...] = (
    times.StrayTimes(),
    times.TimeForms(),
    expected.OptionalColumns(),
    reading.MisreadFiles(),
    ids.NullWords(),
    ids.SpoiltIds(),
    expected.ColumnsAndFilters(),
    expected.EventsAndMetrics(),
    expected.Arms(),
    outcomes.Uncredited(),
    times.MissingDays(),
    outcomes.Spellings(),
    outcomes.EmptyValues(),
    expected.MetricsWithoutData(),
    expected.Categories(),
    expected.Interactions(),
    expected.Ends(),
    ids.Clusters(),
    outliers.Outliers(),
    linked_arms.LinkedArms(),
    imbalance.Imbalance(),
    unit.Units(),
    several_rows.SeveralRows(),
    copies.Copies(),
    lost_rows.LostRows(),
)
_DOUBTS = [check for check in CHECKS if isinstance(check, DoubtCheck)]


class Doubt(NamedTuple):
    kind: str
    sentence: str


def observe_batch(batch: Batch) -> None:
    for check in CHECKS:
        check.observe_batch(batch, batch.reader.tally)


def observe_rejected(plan: Plan, checked: Checked) -> Tables:
    """Gives tables for stage 2, each with a `visitor`."""
    tables: Tables = {}
    for check in CHECKS if len(checked.rejected) else ():
        tables |= check.observe_rejected(plan, checked)
    return tables


def observe_sample(sample: Sampled, tally: Tally) -> None:
    tally[SAMPLED]["files"] += len(sample.files)
    for check in CHECKS:
        check.observe_sample(sample, tally)


def observe_shard(shard: Shard, folded: Folded) -> None:
    for check in CHECKS:
        check.observe_shard(shard, folded)


def signs(tables: Tables) -> Tables:
    """Those of `tables` that belong to the checks."""
    return {name: table for name, table in tables.items() if name.startswith(SIGNS)}


def observe_experiments(plan: Plan, state: Tables, batch: Tables, through: int, folded: Folded) -> None:
    for check in CHECKS:
        check.observe_experiments(plan, state, batch, through, folded)


def warnings(log: Log) -> list[str]:
    return [warning for check in CHECKS for warning in check.warnings(log)]


def findings(log: Log, experiment: str) -> dict[str, Finding]:
    """How the experiment fares in each kind of doubt."""
    if log.plan.summaries:
        return {check.kind: not_made("the input holds summaries") for check in _DOUBTS}
    return {check.kind: check.judge(log, experiment) for check in _DOUBTS}


def doubts(found: Mapping[str, Finding]) -> list[Doubt]:
    return [Doubt(kind, finding.text) for kind, finding in found.items() if finding.status == "failed"]
