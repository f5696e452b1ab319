"""`interactions`: a visitor's arm in another experiment, as a level."""

import numpy as np
import pyarrow as pa

from ...stats.runs import sort_order
from ..folding import ended
from ..metrics.variables import segment_column
from ..plan import Plan
from ..plan.whole import interaction
from ..tables.columns import Names, numbers, replaced
from ..tables.hashing import hash_text, pair
from ..tables.layers import Layers


def with_other_arms(plan: Plan, new: pa.Table, roll: Layers) -> pa.Table:
    """The `new` visitors with their arm in each experiment that they met no later. The `roll` has all."""
    visitor, time, columns = numbers(new, "visitor"), numbers(new, "time"), {}
    for other in plan.interactions:
        vocabulary, codes = {"": 0}, np.zeros(len(new), np.int32)
        for at, rows in roll.find(pair(visitor, hash_text(pa.array([other])))):
            arm = Names.of(rows, "variant")
            codes[at] = arm.map(lambda name, known=vocabulary: known.setdefault(name, len(known)), np.int32)

        # Those who met it in an earlier step met it earlier, so only this step's times are needed.
        theirs = np.flatnonzero(Names.of(new, "experiment").equals(other))
        if len(theirs):
            theirs = theirs[sort_order(visitor[theirs])]
            match = theirs.take(np.searchsorted(visitor[theirs], visitor), mode="clip")
            codes[(visitor[match] == visitor) & (time[match] > time)] = 0
        columns[segment_column(interaction(other))] = Names(codes, list(vocabulary))
    return replaced(new, columns) if columns else new


def forgotten(plan: Plan, through: int) -> set[str]:
    """The experiments that have ended, and whose arms no other still needs."""
    over = ended(plan, through)
    running = (experiment for name, experiment in plan.experiments.items() if name not in over)
    return over.difference(*(experiment.interactions or () for experiment in running))
