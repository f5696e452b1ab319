"""Faults for which a whole log is refused."""

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools
from ..errors import UserError, listing
from ..tables.columns import Names, group, numbers, whole
from ..tables.hashing import hash_text
from ..tables.tally import Tally
from .events import MAX_ARMS, ids_as_experiments

_MOST_HONEST = 60_000  # experiments in one batch with a visitor each


def refuse_currencies(tally: Tally) -> None:
    for name, signs in tally.items():
        if name.startswith("currencies:") and len(signs) > 1:
            raise UserError(
                f"The column {name.partition(':')[2]!r} has amounts in {listing(sorted(signs))}, which "
                "cannot be added up. Convert them to one currency, or keep one with a `where` filter."
            )


def refuse_ids_as_experiments(rows: pa.Table, exposed: Bools) -> None:
    """Refuses a batch whose experiments are its visitors' ids, or as many."""
    if len(whole(rows["experiment"]).dictionary) <= MAX_ARMS:
        return
    experiment, visitor = Names.of(rows, "experiment")[exposed], numbers(rows, "visitor")[exposed]
    count = len(experiment.counts())
    same = count > MAX_ARMS and np.mean(hash_text(experiment.arrow()) == visitor) > 0.5
    if same or (
        count > _MOST_HONEST and len(group(experiment.codes, visitor.view(np.int64) >> 2)[1]) == count
    ):
        raise ids_as_experiments(count)


def refuse_lone_visitors(tally: Tally) -> None:
    """Before the comparisons are worked out, which for an id in place of a name would take minutes."""
    experiments = tally.experiments()
    lone = sum(tally.arms(name).total() == 1 for name in experiments)
    if lone > MAX_ARMS and lone >= 0.95 * len(experiments):
        raise ids_as_experiments(lone)
