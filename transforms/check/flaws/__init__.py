"""The checks for a flawed log, and the calls by which each stage runs them."""

from ...folding import Folded
from ...plan import Plan
from ...tables.columns import Tables
from ..events import Checked
from . import expected, ids, outcomes, reading, times
from .base import EXPOSURES, SIGNS, Batch, Check, Log, Shard

__all__ = ["CHECKS", "EXPOSURES", "Batch", "Log", "Shard"]

# In the order of their warnings.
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
)


def observe_batch(batch: Batch) -> None:
    for check in CHECKS:
        check.observe_batch(batch, batch.reader.tally)


def observe_rejected(plan: Plan, checked: Checked) -> Tables:
    """Gives tables for stage 2, each with a `visitor`."""
    tables: Tables = {}
    for check in CHECKS if len(checked.rejected) else ():
        tables |= check.observe_rejected(plan, checked)
    return tables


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
