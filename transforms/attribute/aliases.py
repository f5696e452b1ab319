"""The stage before stage 2 for a plan with `alias`: it gives a visitor to each row that lacks one."""

import numpy as np
import pyarrow as pa

from ...stats.runs import Runs, sort_order
from ..check import flaws
from ..check.events import event_schema
from ..folding import Folded
from ..plan import Plan
from ..tables.columns import Names, Tables, concat, numbers, replaced, select, table_of
from ..tables.hashing import Hashes
from ..tables.layers import Layers
from .waiting import split_assignments, take_due


def identify(plan: Plan, state: Tables, batch: Tables, through: int) -> Folded:
    """Passes on the rows before `through`. The state's `links` are the visitor last seen with each alias."""
    folded, links = Folded({}), Layers(state, "links", "alias", replaces=True)
    assigned, rows = split_assignments(plan, batch.get("rows", event_schema(plan).empty_table()))
    rows, _ = take_due(state, rows, through, folded)
    rows = replaced(rows, {"visitor": _visitors(rows, links)})
    if not plan.input.assignments:  # a row that only tied an alias to a visitor has done its work
        rows = select(rows, ~(Names.of(rows, "variant").equals("") & Names.of(rows, "event").equals("")))
    elif len(assigned):
        visitor, alias = numbers(assigned, "visitor"), numbers(assigned, "alias", 0)
        rows = concat([rows, replaced(assigned, {"visitor": np.where(visitor == 0, alias, visitor)})])
    folded.state |= links.state()
    folded.output = [{"rows": rows.drop_columns("alias"), **flaws.signs(batch)}]
    return folded


def _visitors(rows: pa.Table, links: Layers) -> Hashes:
    visitor, alias = numbers(rows, "visitor").copy(), numbers(rows, "alias", 0)
    # At one instant, a row with a visitor comes before a row without, and the greatest visitor last.
    order = np.flatnonzero(alias)
    order = order[sort_order(visitor[order] - np.uint64(1))]
    order = order[sort_order(numbers(rows, "time")[order])]
    order = order[sort_order(alias[order])]
    runs, own = Runs.of(alias[order]), visitor[order]

    before = alias[order[runs.starts]]  # an alias that was never seen with a visitor is its own
    for known in links.find(before.copy()):
        before[known.at] = numbers(known.rows, "visitor")
    last = np.maximum.accumulate(np.where(own != 0, np.arange(len(order)), -1))
    visitor[order] = taken = np.where(last >= runs.spread(runs.starts), own[last], runs.spread(before))
    changed = runs.lasts[taken[runs.lasts] != before]
    links.add(table_of({"alias": alias[order[changed]], "visitor": taken[changed]}))
    return visitor
