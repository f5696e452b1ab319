"""How the counts of part of an experiment travel: a phase of its split, or a level of a segment."""

import json
from collections import Counter
from collections.abc import Mapping

import pyarrow as pa

from ...stats.moments import Moments
from ..errors import UserError
from .columns import Tables, numbers

MAX_LEVELS = 250
BUCKETS, LEVEL_BUCKETS = "buckets", "buckets of levels"  # the tables of summaries that are by bucket
_PHASE = "\x1fphase "


def phase_metric(metric: str, phase: int) -> str:
    """The metric under which those of `metric`'s visitors are counted who were exposed in the phase."""
    return f"{_PHASE}{phase} {metric}"


def level_column(metric: str, field: str) -> str:
    """Where a table of levels keeps a field of the metric's moments."""
    return f"{field}:{metric}"


def level_tables(tables: Tables) -> Tables:
    """Those that have moments by segment and level, and have rows."""
    return {name: table for name, table in tables.items() if name.startswith("levels:") and len(table)}


def level_moments(table: pa.Table) -> dict[str, Moments]:
    """Each metric's moments in a table of levels. Those that are only counts have a mean of 0."""
    fields: dict[str, dict[str, str]] = {}
    for column in table.column_names:
        field, colon, metric = column.partition(":")
        if colon:
            fields.setdefault(metric, {name: level_column(metric, name) for name in ("mean", "m2")})
            fields[metric][field] = column
    return {
        metric: Moments.named({field: numbers(table, column, 0.0) for field, column in columns.items()})
        for metric, columns in fields.items()
    }


def too_many_levels(experiment: str, segment: str, visitors: Mapping[str, float]) -> UserError:
    """`visitors` is by level; the commonest go into the line to paste."""
    common = [level for level, _ in Counter(visitors).most_common(4) if level != "(none)"][:3]
    key = segment if segment.isascii() and segment.isidentifier() else json.dumps(segment)
    return UserError(
        f"The segment {segment!r} of experiment {experiment!r} has more than {MAX_LEVELS} levels. "
        f"List those to tell apart, and the rest go to (other): segments = {{ {key} = {json.dumps(common)} }}"
    )
