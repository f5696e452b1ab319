"""The levels of each segment: which to show when there are many, and where they really differ."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...stats.arrays import Ints
from ...stats.runs import Runs
from ...transforms.plan import Plan
from ...transforms.plan.whole import interaction
from ...transforms.tables.columns import Names, group
from .findings import metric_places
from .numerals import change, joined, percent
from .records import LEVEL_COLUMNS, Level

EXPLORATORY = "exploratory: these decide nothing"

_NAMES = ("experiment", "variant", "metric", "segment")


@dataclass(frozen=True)
class Breakdown:
    """One comparison by the levels of one segment.

    Attributes:
        rows: The levels to show, in order of name. Each also says whether it `differs` from the others.
        levels: How many levels there are, shown or not.
        other: The experiment whose arms are the levels, if the segment is an interaction.
    """

    experiment: str
    variant: str
    metric: str
    segment: str
    rows: list[Level]
    levels: int
    other: str | None = None

    @property
    def title(self) -> str:
        """What the rows are by."""
        return self.segment if self.other is None else f"arm in {self.other}"

    @property
    def differs(self) -> bool:
        """Whether some level's effect is shown to differ from the others'."""
        return any(row["differs"] for row in self.rows)

    def sentence(self) -> str:
        """Names the levels that differ. Only for a breakdown that `differs`."""
        apart = sorted((row for row in self.rows if row["differs"]), key=lambda row: -abs(row["effect"] or 0))
        rest = "" if len(apart) == self.levels else ", unlike the rest"
        by = repr(self.segment) if self.other is None else f"the arm in {self.other!r}"
        return (
            f"The effect of {self.variant!r} on {self.metric!r} differs by {by}: "
            f"{joined(map(_effect_in, apart), 4)}{rest}."
        )


def breakdowns(
    segments: pa.Table, plan: Plan, experiments: list[str], room: int, most_levels: int
) -> dict[str, list[Breakdown]]:
    """The breakdowns to show for each of `experiments`.

    Args:
        segments: The latest segment rows.
        experiments: Those that are shown, the most pressing first.
        room: About how many rows to give in all. Breakdowns that differ get their room first.
        most_levels: How many levels of one breakdown to give: those that differ, then the largest.
    """
    if not len(segments):
        return {}
    experiment, variant, metric, segment, decision = (
        names_in(segments, name) for name in ("experiment", "variant", "metric", "segment", "decision")
    )
    place = {name: at for at, name in enumerate(experiments)}
    pressing = experiment.map(lambda name: place.get(name, len(place)), np.int64)
    # Only the goals' q-values are corrected for their number, and a broken split voids them.
    goal = metric.map(lambda name: plan.metrics[name].role == "goal", bool)
    trusted = ~decision.equals("check_split")
    differs = goal & trusted & (segments["differs_q_value"].to_numpy() <= plan.alpha)
    listed = metric.map(metric_places(plan).__getitem__, np.int64)
    breakdown, _ = group(pressing, variant.ranks(), segment.ranks(), listed)
    some_differ = np.bincount(breakdown, differs) > 0

    visitors = segments["n_control"].to_numpy() + segments["n_variant"].to_numpy()
    order = np.lexsort((-visitors, ~differs, breakdown, ~goal, ~some_differ[breakdown]))
    order = order[pressing[order] < len(place)]
    kept = order[_first_of_each(breakdown[order], room, most_levels)]

    rows = defaultdict(list)
    for at, row in zip(kept, segments.select(LEVEL_COLUMNS).take(kept).to_pylist(), strict=True):
        rows[breakdown[at]].append(row | {"differs": bool(differs[at])})
    levels, found = np.bincount(breakdown), defaultdict(list)
    interactions = {interaction(name): name for name in plan.interactions}
    for number, shown in sorted(rows.items()):
        names = {name: shown[0][name] for name in _NAMES}
        shown.sort(key=lambda row: (row["level"] in ("(other)", "(none)"), row["level"]))
        other = interactions.get(names["segment"])
        found[names["experiment"]].append(
            Breakdown(**names, rows=shown, levels=int(levels[number]), other=other)
        )
    return found


def names_in(rows: pa.Table, column: str) -> Names:
    """A column of text, as codes."""
    return Names.of(pa.table({column: rows[column].cast(pa.string()).dictionary_encode()}), column)


def _first_of_each(breakdown: Ints, room: int, most: int) -> Ints:
    """The first `most` rows of each breakdown that begins before `room` rows are used up."""
    runs = Runs.of(breakdown)
    taken = np.minimum(runs.lengths, most)
    taken[np.cumsum(taken) - taken >= room] = 0
    return np.flatnonzero(np.arange(runs.size) - runs.spread(runs.starts) < runs.spread(taken))


def _effect_in(row: Level) -> str:
    lift = "" if row["lift"] is None else f" ({percent(row['lift'])})"
    return f"{change(row['effect'])}{lift} for {row['level']!r}"
