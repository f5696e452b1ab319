"""Which level of a segment each visitor is in."""

import numpy as np
import pyarrow as pa

from ..metrics.variables import segment_column
from ..plan import Plan
from ..tables.cohorts import MAX_LEVELS, too_many_levels
from ..tables.columns import Names, group

NONE, OTHER = "(none)", "(other)"


def levels_of(plan: Plan, visitors: pa.Table, segment: str) -> Names:
    """Each visitor's level, or "" where their experiment lacks the segment."""
    experiment, cell = Names.of(visitors, "experiment"), _cells(visitors, segment_column(segment))
    wanted = [plan.segments_of(name) for name in experiment.vocabulary]
    vocabulary = list(dict.fromkeys(["", NONE, OTHER, *cell.vocabulary]))
    code_of = {name: code for code, name in enumerate(vocabulary)}
    codes = np.zeros(len(visitors), np.int32)
    for listed in {segments[segment] for segments in wanted if segment in segments}:
        takes = np.array([segments.get(segment, ()) == listed for segments in wanted])
        rows = slice(None) if takes.all() else takes[experiment.codes]
        kept = set(cell.vocabulary if listed is None else listed)
        level = cell[rows].rename(lambda name, k=kept: _level(name, k))
        codes[rows] = level.map(code_of.__getitem__, np.int32)
        if listed is None:
            _refuse_many(experiment[rows], level, segment)
    return Names(codes, vocabulary).compact()


def _level(cell: str, kept: set[str]) -> str:
    if not cell:
        return NONE
    return cell if cell in kept else OTHER


def _cells(visitors: pa.Table, column: str) -> Names:
    """Visitors who were pending before the plan had this segment have no cell."""
    if column not in visitors.column_names:
        return Names.repeat("", len(visitors))
    cells = visitors[column].combine_chunks()
    vocabulary = [*cells.dictionary.to_pylist(), ""]
    return Names(cells.indices.fill_null(len(vocabulary) - 1).to_numpy(), vocabulary)


def _refuse_many(experiment: Names, level: Names, segment: str) -> None:
    """Stops early on what one shard shows. Stage 5 counts over all shards and steps."""
    if len(level.vocabulary) > MAX_LEVELS:
        _, examples = group(experiment.codes, level.codes)
        for name, levels in experiment[examples].counts().items():
            if levels > MAX_LEVELS:
                raise too_many_levels(name, segment, level[experiment.equals(name)].counts())
