"""What is remembered of one experiment's levels, as arrays by level and arm."""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...stats.arrays import Floats, Ints
from ...stats.moments import Moments, is_column
from ..plan import Plan
from ..plan.experiments import changes
from ..tables.cohorts import MAX_LEVELS, level_moments, too_many_levels
from ..tables.columns import Names, concat, group, numbers, table_of

# A level without visitors, where a split changes. Its rest is everyone, which a new level starts from.
_NOBODY = ""


class Level(NamedTuple):
    segment: str
    level: str


class LevelTotals:
    """The control is arm 0, seen or not, and `segments` are the slices of `levels` that each one has.

    `saved` is the experiment's rows of an earlier `state`, and `fresh` its tables from stage 4.
    """

    def __init__(
        self, plan: Plan, experiment: str, saved: pa.Table | None, fresh: Sequence[pa.Table]
    ) -> None:
        self.experiment, self.changing = experiment, changes(plan.split_of(experiment))
        tables = [*fresh, *([] if saved is None else [saved])]
        levels = {level for table in tables for level in _levels(table)[1]}
        _refuse_many(plan, experiment, levels, fresh)
        if self.changing:
            levels |= {Level(level.segment, _NOBODY) for level in levels}
        control = plan.control_of(experiment)
        variants = {arm for table in tables for arm in Names.of(table, "variant").counts()} - {control}
        self.levels, self.arms = sorted(levels), [control, *sorted(variants)]
        self.shape = len(self.levels), len(self.arms)
        sizes = [len(list(alike)) for _, alike in groupby(level.segment for level in self.levels)]
        self.segments = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self._kept: dict[str, dict[str, Floats]] = {}
        if saved is not None:
            self._load(saved)

    def arrange(self, windows: Ints, tables: Sequence[pa.Table]) -> dict[str, Moments]:
        """Each metric's moments in `tables`, by level, arm and window."""
        shape, arranged = (*self.shape, len(windows)), {}
        for table in tables:
            places = (*self._places(table), np.searchsorted(windows, numbers(table, "window")))
            cells = np.ravel_multi_index(places, shape)
            for metric, moments in level_moments(table).items():
                grids = arranged.setdefault(metric, {})
                for name, column in moments.columns().items():
                    # Each period of `by_age` comes in a table of its own.
                    grids.setdefault(name, np.zeros(shape)).ravel()[cells] += column
        return {metric: Moments.named(grids) for metric, grids in arranged.items()}

    def level_of(self, table: pa.Table) -> Ints:
        """Each row's place among the levels."""
        each, levels = _levels(table)
        place = {level: at for at, level in enumerate(self.levels)}
        return np.array([place[level] for level in levels], np.int64)[each]

    def moments(self, metric: str) -> Moments | None:
        """The metric's totals so far, as one window, if it has any."""
        kept = self._kept.get(metric, {})
        if "mean" not in kept:
            return None
        columns = {name: column for name, column in kept.items() if is_column(name)}
        return Moments.named(columns).map(lambda column: np.where(np.isnan(kept["n"]), 0, column)[..., None])

    def recall(self, metric: str, name: str) -> Floats:
        """NaN where nothing was kept."""
        kept = self._kept.get(metric, {})
        return kept[name] if name in kept else np.full(self.shape, np.nan)

    def keep(self, metric: str, columns: Mapping[str, Floats]) -> None:
        self._kept.setdefault(metric, {}).update(
            {name: np.broadcast_to(column, self.shape).copy() for name, column in columns.items()}
        )

    def recall_variants(self, metric: str, name: str) -> Floats:
        """For each level's variants, end to end."""
        return self.recall(metric, name)[:, 1:].ravel()

    def keep_variants(self, metric: str, columns: Mapping[str, Floats]) -> None:
        controls = np.full(len(self.levels), np.nan)
        shape = len(self.levels), len(self.arms) - 1
        self.keep(
            metric, {name: np.column_stack([controls, own.reshape(shape)]) for name, own in columns.items()}
        )

    def state(self) -> pa.Table:
        """A row for each metric, level and arm."""
        names = self.names(*np.indices(self.shape).reshape(2, -1))
        return concat(
            table_of(
                {**names, "metric": Names.repeat(metric, kept["n"].size)}
                | {name: column.ravel() for name, column in kept.items()}
            )
            for metric, kept in self._kept.items()
        )

    def names(self, level: NDArray[np.integer], arm: NDArray[np.integer]) -> dict[str, Names]:
        """The columns that name these places."""
        return {
            "experiment": Names.repeat(self.experiment, len(level)),
            "variant": Names(arm, self.arms),
            # Renaming makes one code of a name that comes twice.
            "segment": Names(level, [each.segment for each in self.levels]).rename(str),
            "level": Names(level, [each.level for each in self.levels]).rename(str),
        }

    def _load(self, saved: pa.Table) -> None:
        (level, arm), metric = self._places(saved), Names.of(saved, "metric")
        source = np.arange(len(self.levels))
        for levels in self.segments if self.changing else ():
            source[levels] = np.where(np.isin(source[levels], level), source[levels], levels.start)
        columns = {f.name: numbers(saved, f.name) for f in saved.schema if pa.types.is_floating(f.type)}
        for name in metric.counts():
            rows, self._kept[name] = np.flatnonzero(metric.equals(name)), {}
            for field, column in columns.items():
                if saved[field][rows[0]].is_valid:  # not a column of other metrics only
                    kept = np.full(self.shape, np.nan)
                    kept[level[rows], arm[rows]] = column[rows]
                    self._kept[name][field] = kept[source]

    def _places(self, table: pa.Table) -> tuple[Ints, Ints]:
        """Each row's level and arm."""
        arms = {arm: at for at, arm in enumerate(self.arms)}
        arm = Names.of(table, "variant").map(lambda name: arms.get(name, -1), np.int64)
        return self.level_of(table), arm


def _levels(table: pa.Table) -> tuple[Ints, list[Level]]:
    """Each row's place in a list of the table's levels, and that list."""
    segment, level = Names.of(table, "segment"), Names.of(table, "level")
    each, examples = group(segment.codes, level.codes)
    return each, [Level(segment.name(row), level.name(row)) for row in examples]


def _refuse_many(plan: Plan, experiment: str, levels: set[Level], fresh: Sequence[pa.Table]) -> None:
    listed = plan.segments_of(experiment)
    for segment, count in Counter(level.segment for level in levels if level.level != _NOBODY).items():
        if count > MAX_LEVELS and not listed.get(segment):
            rows = Counter()
            for table in fresh:
                rows.update(Names.of(table, "level")[Names.of(table, "segment").equals(segment)].counts())
            raise too_many_levels(experiment, segment, rows)
