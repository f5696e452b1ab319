"""Running sums over strata of neighbours in time, for the two tests that stage 4 finishes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....stats.arrays import Bools, Ints
from ....stats.balance import stratify
from ....stats.runs import Runs, sort_order
from ...folding import Folded, without_ended
from ...plan import Plan
from ...tables.columns import Names, Tables, compact, concat, group, numbers, pack, replaced, select, table_of
from ...tables.tally import Tally

LARGEST = "largest "  # begins the name of a column that merges by its maximum, and not by its sum
_EARLIER = LARGEST + "earlier"


class Scores(NamedTuple):
    """Rows with the arms' names and figures that add up, and the number of each row's stratum."""

    table: pa.Table
    stratum: Ints


class Standing(NamedTuple):
    """The sums so far of some experiments, and the tally in which to note what they show."""

    sums: pa.Table
    tally: Tally


class StratifiedSums(NamedTuple):
    """A test whose rows have a `time`, and a count `n` unless each is one visitor.

    The state is the sums over closed strata, and the rows of each series' last stratum. So the sums are
    the same however the rows were divided among shards and steps.
    """

    name: str
    series: Sequence[str]  # the columns whose rows are stratified together
    arms: Sequence[str]  # those that name an arm, `experiment` among them
    score: Callable[[pa.Table, Ints], Scores]  # of rows and their strata

    def advance(
        self, plan: Plan, state: Tables, batch: Tables, through: int, folded: Folded
    ) -> list[Standing]:
        """Folds in the batch. What an experiment shows is noted afresh each time, until it ends."""
        open_name, sums_name = f"{self.name} open", f"{self.name} sums"
        parts = [table for table in (state.get(open_name), batch.get(self.name)) if table]
        if not parts:
            return []
        rows = concat(parts)
        series, time = pack(*(_codes(rows, name) for name in self.series)), numbers(rows, "time")
        instant = pack(series, time)
        order = sort_order(instant)
        runs, ordered = Runs.of(series[order]), rows.drop_columns("time").take(order)
        visitors, earlier = (
            numbers(ordered, *column).astype(np.int64, copy=False) for column in (("n", 1), (_EARLIER, 0))
        )
        strata = stratify(runs, Runs.of(instant[order]), visitors, runs.reduce(np.maximum, earlier))

        scores = self.score(ordered, strata.number)
        is_open = strata.open[scores.stratum]
        closed = summed(concat([state.get(sums_name), select(scores.table, ~is_open)]), self.arms)
        sums = summed(concat([closed, select(scores.table, is_open)]), self.arms)
        last = np.flatnonzero(strata.open[strata.number])
        counts = {"n": visitors[last].astype(np.int32), _EARLIER: strata.earlier[strata.number[last]]}
        kept = replaced(rows.take(order[last]), counts)
        kept = summed(kept, list(dict.fromkeys([*self.series, *self.arms, "time"])))
        folded.state[open_name] = without_ended(plan, compact(kept), through)
        folded.state[sums_name] = without_ended(plan, compact(closed), through)

        running = Names.of(folded.state[open_name], "experiment").counts()
        ended = Names.of(sums, "experiment").map(lambda name: name not in running, bool)
        standings = [
            Standing(select(sums, ended), folded.tally),
            Standing(select(sums, ~ended), folded.levels),
        ]
        return [standing for standing in standings if len(standing.sums)]


def summed(rows: pa.Table, keys: Sequence[str]) -> pa.Table:
    """One row for each value of the `keys`, with the other columns merged."""
    cell, examples = group(*(_codes(rows, name) for name in keys))
    columns = {name: rows[name].take(examples) for name in keys}
    for name in rows.column_names:
        if name.startswith(LARGEST):
            columns[name] = largest(cell, examples, numbers(rows, name, 0))
        elif name not in keys:
            values = numbers(rows, name, 0)
            columns[name] = np.bincount(cell, values, len(examples)).astype(values.dtype, copy=False)
    return table_of(columns)


def largest(cell: Ints, examples: Ints, values: np.ndarray) -> np.ndarray:
    """The largest of each cell's `values`, for cells as `group` numbers them."""
    found = values[examples]
    np.maximum.at(found, cell, values)
    return found


def strongest(experiment: Names, evidence: np.ndarray, among: Bools, *ties: np.ndarray) -> list[int]:
    """Each experiment's row with the most evidence. The `ties` decide where only rounding differs."""
    rows = np.flatnonzero(among)
    keys = (*reversed(ties), evidence.round(4), experiment.codes)
    rows = rows[np.lexsort([key[rows] for key in keys])]
    return rows[Runs.of(experiment.codes[rows]).lasts].tolist() if len(rows) else []


def _codes(rows: pa.Table, name: str) -> np.ndarray:
    return Names.of(rows, name).codes if pa.types.is_dictionary(rows[name].type) else numbers(rows, name)
