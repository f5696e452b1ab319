"""What stage 1 hands on: checked rows in fixed columns.

A name that is absent is "", a number that is absent is NaN, and a hash of nothing is 0.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools
from ..errors import UserError
from ..metrics.variables import segment_column, value_column
from ..plan import Plan
from ..tables.columns import numbers
from ..tables.tally import Tally
from .roles import own_variants

NAME = pa.dictionary(pa.int32(), pa.string())
MAX_ARMS = 1000

REJECTED = pa.schema([(name, pa.string()) for name in ("source", "position", "reason", "text")])

SUMMARIES = pa.schema(
    [
        ("time", pa.int64()),
        ("experiment", NAME),
        ("variant", NAME),
        ("metric", NAME),
        ("n", pa.float64()),  # above 0
        ("mean", pa.float64()),
        ("m2", pa.float64()),  # the sum of squared deviations; NaN for an empty variance
    ]
)

ORDER_ID = "order_id"  # the hash of the cell that `once_per` names for the row's event
EXTRA = "extra"  # marks a further exposure that was made from a row, and is no row of the log itself
AHEAD = "ahead"  # marks a row that lay ahead of the clock; a batch without one lacks the column


def too_many_arms(experiment: str) -> UserError:
    return UserError(
        f"The experiment {experiment!r} has more than {MAX_ARMS:,} arms. "
        "Check that `variant` under [columns] names the arm, and not a visitor id."
    )


def ids_as_experiments(count: int) -> UserError:
    return UserError(
        f"There are {count:,} or more experiments with one visitor each. "
        "Check that `experiment` under [columns] names the experiment, and not an id."
    )


def event_schema(plan: Plan) -> pa.Schema:
    """`event_id` and `value` may be left out of a batch in which no row has one."""
    columns = {
        "visitor": pa.uint64(),  # hashing.hash_text of the id
        "time": pa.int64(),  # TIMELESS without timestamps, and in the table of assignments
        "experiment": NAME,  # read only where there is a variant
        "variant": NAME,
        "event": NAME,
        "value": pa.float64(),
        "event_id": pa.uint64(),
    }
    columns |= dict.fromkeys(map(value_column, plan.value_columns), pa.float64())
    columns |= dict.fromkeys(map(segment_column, plan.text_columns), NAME)
    for measure in plan.measures:
        if measure.source:
            columns[measure.source] = pa.uint64() if measure.kind.reads == "ids" else pa.float64()
        if measure.flag:
            columns[measure.flag] = pa.bool_()
    columns |= {role: pa.uint64() for role in ("alias", "cluster") if getattr(plan.columns, role)}
    if plan.input.once_per:
        columns[ORDER_ID] = pa.uint64()
    if own_variants(plan):
        columns[EXTRA] = pa.bool_()
    return pa.schema(columns)


def count_logged(rows: pa.Table, chosen: Bools) -> int:
    """How many of the `chosen` rows stand in the log."""
    if EXTRA in rows.column_names:
        chosen = chosen & ~numbers(rows, EXTRA, False)
    return int(np.count_nonzero(chosen))


@dataclass
class Checked:
    """A batch after stage 1: `rows` has `event_schema` or `SUMMARIES`, and `rejected` has `REJECTED`.

    Whether rows that are `AHEAD` are rejected depends on the whole log. They are among `rows`, and
    also in `rejected` with the reason `span.AHEAD_REASON`, until the step's mark settles it.
    """

    rows: pa.Table
    rejected: pa.Table
    tally: Tally
