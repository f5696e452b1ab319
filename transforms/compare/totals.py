"""The arms' totals of some experiments, arranged so that any of them can be read at any window."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Floats, Ints
from ...stats.moments import Moments
from ...stats.runs import Runs, ranges, sort_order
from ..plan import Plan
from ..plan.experiments import changes
from ..tables.columns import History, Names, concat, group, moments_of, numbers, pack, table_of

_GRID_CELLS = 1 << 15  # so that a grid stays in the processor's cache


class Grid(NamedTuple):
    """One metric's counts, for experiments with as many arms. One with fewer ticks repeats its last."""

    series: Ints  # by experiment and arm
    ticks: Ints  # by experiment and look
    counts: Floats  # by experiment, look and arm
    waiting: Bools  # by experiment and look: some arm that has begun has no row in this window


class Totals:
    """A *series* is one metric of one arm. A *tick* is a window in which an experiment changed.

    Both are numbered in order of experiment. `saved` has at most one row of each series.
    `changing` says of each series whether its split is declared to change.
    """

    def __init__(self, plan: Plan, saved: pa.Table | None, fresh: pa.Table) -> None:
        self.rows = concat([saved, fresh])
        self.saved = len(self.rows) - len(fresh)
        experiment, metric, variant = (
            Names.of(self.rows, name) for name in ("experiment", "metric", "variant")
        )
        self._window = window = numbers(self.rows, "window")
        series, examples = group(experiment.codes, metric.codes, variant.codes)
        self.size = len(examples)
        self.experiment, self.metric, self.variant = experiment[examples], metric[examples], variant[examples]
        self.changing = self.experiment.map(lambda name: changes(plan.split_of(name)), bool)
        self._history = History(series, window)
        self._moments = moments_of(self.rows)
        self._carried: dict[str, Floats] = {}

        order = sort_order(pack(series, window // plan.window_length))
        runs = Runs.of(series[order])
        self.oldest, self.newest = order[runs.starts], order[runs.lasts]
        self._joined = window[self.oldest]

        codes = {name: code for code, name in enumerate(variant.vocabulary)}
        control = self.experiment.map(lambda name: codes.get(plan.control_of(name), -1), np.int64)
        peers = Runs.of(pack(self.experiment.codes, self.metric.codes))
        own = np.where(self.variant.codes == control, np.arange(self.size), -1)
        self.control = peers.spread(peers.reduce(np.maximum, own))  # -1 where it has not been seen

        new = slice(self.saved, None)
        tick, examples = group(experiment.codes[new], window[new] // plan.window_length)
        self.experiment_at, self.window_at = experiment[new][examples], window[new][examples]
        self._counted = np.bincount(tick, metric[new].map(plan.metrics.__contains__, bool)) > 0

    def carried(self, name: str) -> Floats:
        """What each series remembers under `name`, NaN at first. Change it in place, and `state` has it."""
        if name not in self._carried:
            self._carried[name] = numbers(self.rows, name)[self.oldest]
        return self._carried[name]

    def state(self) -> pa.Table:
        """Each series' latest totals, with all that it carries."""
        plain = ["experiment", "variant", "metric", "window", *self._moments.columns()]
        latest = self.rows.select(plain).take(self.newest)
        for name in dict.fromkeys([*self.rows.column_names, *self._carried]):
            if name not in plain and not name.startswith("own_"):
                latest = latest.append_column(name, pa.array(self.carried(name)))
        return latest

    def at(self, series: Ints, window: Ints) -> Moments:
        """The totals as of each window; n is 0 before a series begins, and for series -1."""
        rows = self._history.at(series, window)
        return self._moments[rows].map(lambda column: np.where(rows >= 0, column, 0.0))

    def own(self, series: Ints, window: Ints) -> Moments:
        """The moments of those counted in each window alone, for an experiment whose split changes."""
        rows = self._history.at(series, window)
        found = (rows >= self.saved) & (self._window[rows] == window)
        columns = {name: numbers(self.rows, f"own_{name}", 0)[rows] for name in self._moments.columns()}
        return Moments.named(columns).map(lambda column: np.where(found, column, 0.0))

    def pairs(self, series: Ints) -> tuple[Ints, Ints]:
        """Pairs each series with every tick of its experiment."""
        first, count = self._ticks_of(series)
        return np.repeat(series, count), ranges(first, count)

    def looks_of(self, series: Ints) -> tuple[Ints, Ints]:
        """As `pairs`, from each series' first counted visitor on."""
        series, tick = self.pairs(series)
        begun = self.window_at[tick] >= self._joined[series]
        return series[begun], tick[begun]

    def grids(self, metric: str) -> Iterator[Grid]:
        """The metric's counts at every tick of the experiments that have it."""
        series = np.flatnonzero(self.metric.equals(metric))
        arms = Runs.of(self.experiment.codes[series])
        first, count = self._ticks_of(series[arms.starts])
        # Experiments of like length share a rectangle, so padding at most doubles the work.
        shape = pack(arms.lengths, np.frexp(count)[1])
        for value in np.unique(shape[count > 0]):
            alike = np.flatnonzero(shape == value)
            width, length = int(arms.lengths[alike].max()), int(count[alike].max())
            step = max(1, _GRID_CELLS // (width * length))
            for chosen in (alike[at : at + step, None] for at in range(0, len(alike), step)):
                own = series[arms.starts[chosen] + np.arange(width)]
                ticks = first[chosen] + np.minimum(np.arange(length), count[chosen] - 1)
                window = self.window_at[ticks][:, None]
                rows = self._history.at(own[..., None], window)
                counts = np.where(rows >= 0, self._moments.n[rows], 0.0)
                waiting = np.logical_or.reduce((rows >= 0) & (self._window[rows] < window), axis=1)
                yield Grid(own, ticks, counts.transpose(0, 2, 1), waiting)

    def names(self, series: Ints) -> dict[str, Names]:
        return {
            "experiment": self.experiment[series],
            "metric": self.metric[series],
            "variant": self.variant[series],
        }

    def ticks(self) -> pa.Table:
        """The ticks at which a visitor was counted, and not merely exposed."""
        return table_of(
            {"experiment": self.experiment_at[self._counted], "window": self.window_at[self._counted]}
        )

    def _ticks_of(self, series: Ints) -> tuple[Ints, Ints]:
        """The first tick of each series' experiment, and how many it has."""
        codes = self.experiment.codes[series]
        first = np.searchsorted(self.experiment_at.codes, codes)
        return first, np.searchsorted(self.experiment_at.codes, codes, "right") - first
