import pyarrow as pa

from ...stats.runs import sort_order
from ...transforms.attribute.enrolment import enrol_new
from ...transforms.plan import Plan
from ...transforms.tables.columns import concat, numbers
from ...transforms.tables.layers import Layers
from ...transforms.tables.tally import Tally


def enrol(plan: Plan, exposures: pa.Table, roll: pa.Table | None, tally: Tally) -> tuple[pa.Table, pa.Table]:
    """`enrol_new` with the roll as one table, which is given back too."""
    layers = Layers({} if roll is None else {"roll": roll}, "roll", "seat")
    new = enrol_new(plan, exposures, layers, tally)
    empty = exposures.select(["visitor", "experiment", "variant"])[:0].rename_columns({"visitor": "seat"})
    whole = concat([empty, *layers.state().values()])
    return new, whole.take(sort_order(numbers(whole, "seat")))
