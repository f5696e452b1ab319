"""Stage 5: every comparison of a family at each of its windows, corrected together."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa

from ...stats.runs import Runs, sort_order
from ..folding import Folded, families, last_window, without_ended
from ..plan import Plan
from ..tables.columns import History, Names, Tables, concat, group, numbers, pack
from .early import judge_early
from .segments import segment_rows
from .verdicts import CELLS, judge


def correct(plan: Plan, state: Tables, batch: Tables, through: int) -> Folded:
    """Gives blocks of `results`, then of `segments`, and any `early` rows.

    The state is the latest of each comparison's `looks`, and the totals of the `levels`. It is whole
    only once the last block has been taken.
    """
    folded = _results(plan, state.get("looks"), batch, through)
    early = [{"early": judge_early(plan, batch["early"])}] if len(batch.get("early", ())) else []
    folded.output = chain(folded.output, segment_rows(plan, state, batch, through, folded), early)
    return folded


def _results(plan: Plan, saved: pa.Table | None, batch: Tables, through: int) -> Folded:
    if "looks" not in batch:
        return Folded({} if saved is None else {"looks": without_ended(plan, saved, through)})
    looks, ticks = concat([saved, batch["looks"]]), batch["ticks"]
    names = [Names.of(looks, name) for name in ("experiment", "metric", "variant")]
    comparison, _ = group(*(column.ranks() for column in names))
    window = numbers(looks, "window")
    order = sort_order(pack(comparison, window // plan.window_length))
    runs = Runs.of(comparison[order])
    first = order[runs.starts]

    joins, leaves = window[first], np.zeros(len(first), np.int64)
    for metric in plan.metrics:
        rows, delay = names[1][first].equals(metric), plan.delay(metric)
        leaves[rows] = names[0][first[rows]].map(lambda name, d=delay: last_window(plan, name, d), np.int64)
    history = History(comparison, window)
    family_of, tick_family = families(plan, looks)[first], families(plan, ticks)

    def blocks() -> Iterator[Tables]:
        for family in tick_family.counts():
            members = np.flatnonzero(family_of.equals(family))
            windows = np.unique(numbers(ticks, "window")[tick_family.equals(family)])
            step = max(1, CELLS // max(len(members), 1))
            for block in (windows[at : at + step, None] for at in range(0, len(windows), step)):
                alive = members[(joins[members] <= block[-1]) & (leaves[members] >= block[0])]
                if len(alive):
                    rows = np.where(block <= leaves[alive], history.at(alive[:, None], block.T).T, -1)
                    yield {"results": judge(plan, looks, rows, block[:, 0], family, through)}

    latest = looks.take(order[runs.lasts])
    return Folded({"looks": without_ended(plan, latest, through)}, blocks())
