"""The rows of each level. An experiment's levels are a family, so they are compared and judged together."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...stats.arrays import Ints
from ..compare import buckets
from ..compare.level_totals import LevelTotals
from ..compare.levels import compare_levels
from ..compare.notes import note
from ..folding import ENROLLED, Folded, last_window, without_ended
from ..plan import Plan
from ..plan.measurements import AGE
from ..tables.cohorts import LEVEL_BUCKETS, level_tables
from ..tables.columns import Names, Tables, concat, numbers, pack, rows_by, select, table_of
from .verdicts import CELLS, judge


def segment_rows(plan: Plan, state: Tables, batch: Tables, through: int, folded: Folded) -> Iterator[Tables]:
    """Gives blocks of `segments`. After the last, `folded` has the state of the `levels` and their notes.

    Every level has a row at every window, which can be far more than was counted, so the rows are
    made only as they are taken.
    """
    saved = state.get("levels")
    earlier = {} if saved is None else rows_by(saved, "experiment")
    tables = [(table, rows_by(table, "experiment")) for table in level_tables(batch).values()]
    experiments = sorted({name for _, rows in tables for name in rows})
    bucketed = buckets.joined(LEVEL_BUCKETS, state, batch)
    buckets_of = {} if bucketed is None else rows_by(bucketed, "experiment")
    states = []
    for name in experiments:
        fresh = [table.take(rows[name]) for table, rows in tables if name in rows]
        levels = LevelTotals(
            plan, name, saved.take(earlier[name]) if saved and name in earlier else None, fresh
        )
        own = bucketed.take(buckets_of[name]) if bucketed and name in buckets_of else None
        yield from _blocks(plan, levels, fresh, own, through)
        states.append(levels.state())
    if saved is not None:
        states.append(select(saved, ~Names.of(saved, "experiment").map(set(experiments).__contains__, bool)))
    if bucketed is not None:
        folded.state[LEVEL_BUCKETS] = without_ended(plan, buckets.merged(plan, bucketed), through)
    if states:
        latest = concat(states)
        folded.state["levels"] = without_ended(plan, latest, through)
        _note_worst(select(latest, Names.of(latest, "metric").equals(ENROLLED)), folded)


def _blocks(
    plan: Plan, levels: LevelTotals, fresh: list[pa.Table], bucketed: pa.Table | None, through: int
) -> Iterator[Tables]:
    ends = [numbers(table, "window") for table in fresh]
    windows, changed_at = np.unique(np.concatenate(ends)), numbers(fresh[0], "changed_at")[0]
    series = len(levels.levels) * max(len(levels.arms) - 1, 1) * len(plan.metrics_of(levels.experiment))
    step = max(1, CELLS // series)
    for block in (windows[at : at + step] for at in range(0, len(windows), step)):
        tables = [
            select(t, (block[0] <= end) & (end <= block[-1])) for t, end in zip(fresh, ends, strict=True)
        ]
        looks, counted = compare_levels(plan, levels, block, tables, bucketed)
        if not counted.any():
            continue
        table, rows = _table(plan, levels, looks, block, changed_at)
        if (rows[counted] >= 0).any():
            yield {"segments": judge(plan, table, rows[counted], block[counted], levels.experiment, through)}


def _table(
    plan: Plan,
    levels: LevelTotals,
    looks: Mapping[str, Mapping[str, NDArray]],
    windows: Ints,
    changed_at: int,
) -> tuple[pa.Table, Ints]:
    """The looks as `judge` takes them, and the row for each window and comparison."""
    shape = len(looks), len(levels.levels), len(levels.arms) - 1, len(windows)
    columns = {
        name: np.stack([np.broadcast_to(own.get(name, np.nan), shape[1:]) for own in looks.values()])
        for name in dict.fromkeys(name for own in looks.values() for name in own)
    }
    # A small level may not show a change that biases it all the same.
    columns["split_changed"] |= windows >= changed_at
    last = np.array([last_window(plan, levels.experiment, plan.delay(metric)) for metric in looks])
    present = (columns["n_variant"] > 0) & (windows <= last[:, None, None, None])
    rows = np.where(present.ravel(), np.arange(present.size), -1).reshape(-1, len(windows)).T

    metric, level, variant, _ = np.indices(shape, np.int32).reshape(4, -1)
    names = levels.names(level, variant + 1) | {"metric": Names(metric, list(looks))}
    return table_of(names | {name: column.ravel() for name, column in columns.items()}), rows


def _note_worst(enrolled: pa.Table, folded: Folded) -> None:
    """Notes each experiment's level with the most evidence against its split."""
    running = Names.of(folded.state["levels"], "experiment").counts()
    segment, level, variant = (Names.of(enrolled, name) for name in ("segment", "level", "variant"))
    evidence, n = numbers(enrolled, "split_evidence"), numbers(enrolled, "n")
    cohort = pack(segment.ranks(), level.ranks())
    for name, rows in rows_by(enrolled, "experiment").items():
        rows = rows[~np.isnan(evidence[rows]) & ~segment[rows].equals(AGE)]
        if len(rows):
            worst = int(rows[np.lexsort([cohort[rows], -evidence[rows]])[0]])
            arms = rows[cohort[rows] == cohort[worst]].tolist()
            fact = {
                "segment": segment.name(worst),
                "level": level.name(worst),
                "visitors": dict(sorted((variant.name(arm), int(n[arm])) for arm in arms)),
                "p_value": float(np.exp(-max(evidence[worst], 0))),
                "levels": len(np.unique(cohort[rows])),
            }
            note(folded, "worst_level", name, fact, ended=name not in running)
