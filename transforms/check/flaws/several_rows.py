"""The doubt that a table has several rows for a visitor, of which a `column` metric takes the largest."""

import numpy as np
import pyarrow as pa

from ....stats.runs import Runs, sort_order
from ...errors import listing
from ...folding import Folded
from ...tables.columns import Names, numbers
from ...tables.hashing import Hashes, hash_text, pair
from ..events import value_column
from .base import PASSED, DoubtCheck, Finding, Log, Shard, failed, not_made
from .roll import among

_MOST = 0.01  # of the visitors


class SeveralRows(DoubtCheck):
    kind = "several_rows"

    def observe_shard(self, shard: Shard, folded: Folded) -> None:
        plan, exposures = shard.plan, shard.exposures
        columns = sorted({part.column for part in plan.measured if part.column})
        if not columns or len(exposures) == len(shard.enrolled):
            return
        keys = _keys(exposures)
        firsts = np.flatnonzero(among(keys, _keys(shard.enrolled)))
        firsts = firsts[sort_order(keys[firsts])]
        ties = Runs.of(keys[firsts])
        experiment = Names.of(exposures, "experiment")[firsts[ties.starts]]
        differing = np.zeros(len(ties.starts), bool)
        for column in columns if len(ties.starts) < len(firsts) else ():
            metrics = {name for name in plan.metrics if any(it.column == column for it in plan.parts(name))}
            values = numbers(exposures, value_column(column))[firsts]
            differs = ties.reduce(np.fmax, values) > ties.reduce(np.fmin, values)
            differs &= experiment.map(
                lambda name, own=metrics: not own.isdisjoint(plan.metrics_of(name)), bool
            )
            for name, count in experiment[differs].counts().items():
                folded.tally[f"{self.kind}:{name}"][column] += count
            differing |= differs
        folded.tally[self.kind].update(experiment[differing].counts())

    def judge(self, log: Log, experiment: str) -> Finding:
        if not any(part.column for part in log.parts_of(experiment)):
            return not_made("no metric reads a `column`")
        if not (share := tied_share(log, experiment)):
            return PASSED
        columns = listing(sorted(log.tally[f"{self.kind}:{experiment}"]), 3)
        return failed(
            f"{log.tally[self.kind][experiment]:,} visitors ({share:.1%}) have several first rows that "
            f"differ in {columns}, and each counts with their largest. The table probably has a row for each "
            "order or day, so an arm with more rows seems to have higher values. Measure a visitor's total, "
            "or the mean per row: `peekproof init` drafts both."
        )


def tied_share(log: Log, experiment: str) -> float:
    """The share of the visitors whose first rows differ, or 0 if they are too few to matter."""
    share = log.tally[SeveralRows.kind][experiment] / max(log.tally.arms(experiment).total(), 1)
    return share if share > _MOST else 0.0


def _keys(exposures: pa.Table) -> Hashes:
    seat = pair(numbers(exposures, "visitor"), hash_text(exposures["experiment"]))
    return pair(seat, numbers(exposures, "time").view(np.uint64))
