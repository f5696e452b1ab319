"""What a view of the results shows: as much as fits, with what needs attention first."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ...transforms.errors import listing
from ...transforms.plan import Plan
from . import findings, methods, notes
from .ages import Ages, by_age, novelties, without_ages
from .bars import Scale
from .early import Figures, figures
from .findings import Finding
from .numerals import count, moment
from .records import Comparison, EarlyRow, Published
from .segments import Breakdown, breakdowns

_MOST_SENTENCES = 3
_MOST_NAMES = 5


class Room(NamedTuple):
    """How many rows a view has room for. The early look's rows get as much again as the comparisons."""

    comparisons: int
    levels: int
    levels_of_a_segment: int
    periods: int  # of one comparison by age


@dataclass(frozen=True)
class Shown:
    """An experiment, with the rows that there is room for.

    Attributes:
        novelties: A sentence for each comparison whose lift changes with age.
    """

    finding: Finding
    rows: list[Comparison]
    breakdowns: list[Breakdown]
    early: list[EarlyRow]
    ages: list[Ages]
    novelties: list[str]

    @cached_property
    def scale(self) -> Scale:
        """The scale of all its bars. It shows the margin that a negligible lift lies within."""
        metrics = self.finding.plan.metrics
        margins = [metrics[row["metric"]].margin or 0 for row in self.rows if row["decision"] == "negligible"]
        levels = [row for breakdown in (*self.breakdowns, *self.ages) for row in breakdown.rows]
        return Scale.fitting(self.rows, levels, 1.1 * max(margins, default=0))

    @property
    def pressing_early(self) -> list[EarlyRow]:
        """The early rows for a short view: all under harm, and otherwise those with no result yet."""
        if self.finding.harm:
            return self.early
        counted = {(row["metric"], row["variant"]) for row in self.finding.rows}
        return [row for row in self.early if (row.metric, row.variant) not in counted]

    def figures(self, row: EarlyRow) -> Figures:
        return figures(row, split_is_sound=self.finding.verdict != "check_split")

    def by_segment(self) -> dict[str, list[Breakdown]]:
        """The breakdowns of each segment, under its title."""
        segments = defaultdict(list)
        for breakdown in self.breakdowns:
            segments[breakdown.title].append(breakdown)
        return segments

    def differences(self) -> list[str]:
        """A sentence for each segment whose levels really differ; none under a broken split."""
        if self.finding.verdict == "check_split":
            return []
        said = self.novelties + [breakdown.sentence() for breakdown in self.breakdowns if breakdown.differs]
        if rest := len(said[_MOST_SENTENCES:]):
            return [*said[:_MOST_SENTENCES], f"Levels also differ in {count(rest, 'more breakdown')}."]
        return said

    def about_methods(self) -> list[str]:
        """What clusters and covariates have done to the figures. A broken split makes any saving moot."""
        savings = [] if self.finding.verdict == "check_split" else self.finding.savings
        said = methods.about_clusters(self.finding.plan), methods.about_savings(savings)
        return list(filter(None, said))


class Overview:
    """The latest results, cut to a view's room.

    Attributes:
        found: Every experiment, with harm first.
        shown: Those that there is room for.
        left_out, levels_left_out: How many comparisons, and rows of segments, there is no room for.
    """

    def __init__(self, published: Published, room: Room) -> None:
        self.summary, latest, segments, early = published
        self.plan = Plan.model_validate(self.summary["plan"])
        self.found = findings.harm_first(findings.findings(latest, self.summary, early))
        self.comparisons = len(latest)
        fitting = list(findings.within(self.found, room.comparisons))
        names = [finding.name for finding, _ in fitting]
        levels, ages = without_ages(segments, self.plan), by_age(segments, self.plan)
        by_level = breakdowns(levels, self.plan, names, room.levels, room.levels_of_a_segment)

        self.shown: list[Shown] = []
        for_early, for_ages = room.comparisons, room.levels
        for finding, rows in fitting:
            own_ages = ages.get(finding.name, [])
            shown = Shown(
                finding,
                rows,
                breakdowns=by_level.get(finding.name, []),
                early=_early_within(finding.early, for_early),
                ages=list(_ages_within(own_ages, for_ages, room.periods)),
                novelties=novelties(finding, own_ages),
            )
            for_early -= len(shown.early)
            for_ages -= sum(len(each.rows) for each in shown.ages)
            self.shown.append(shown)

        self.left_out = len(latest) - sum(len(shown.rows) for shown in self.shown)
        of_levels = (each for shown in self.shown for each in (*shown.breakdowns, *shown.ages))
        self.levels_left_out = len(segments or ()) - sum(len(each.rows) for each in of_levels)

    @property
    def provisional(self) -> bool:
        """Whether a later run will redo some of these results."""
        return any(row["provisional"] for finding in self.found for row in finding.rows)

    @property
    def harmed(self) -> list[str]:
        """The names of the experiments in which a variant does harm so far."""
        return [finding.name for finding in self.found if finding.harm]

    @property
    def doubted(self) -> list[str]:
        """The names of the experiments that have a doubt."""
        return [finding.name for finding in self.found if finding.doubts]

    def about_early(self) -> str:
        """The time of the figures so far, which a live run takes ahead of its results; or nothing."""
        as_of = next((finding.early[0].as_of for finding in self.found if finding.early), None)
        if not as_of or as_of[:19] == (self.summary["until"] or "")[:19]:
            return ""
        return f"Figures so far are as of {moment(as_of)}."

    def notes(self) -> Iterator[str]:
        """The sentences that go under a table."""
        if not self.comparisons:
            yield "No comparison has a counted visitor yet."
        elif len(self.found) > 1:
            verdicts = findings.verdict_counts(self.found)
            counts = ", ".join(f"{number:,} {name}" for name, number in verdicts.items())
            yield f"{count(len(self.found), 'experiment')}: {counts}."
        # The head of a long table scrolls out of sight.
        if len(self.found) > 1 and self.harmed:
            yield f"Harm so far in {listing(self.harmed, _MOST_NAMES)}."
        if len(self.found) > 1 and self.doubted:
            yield f"Doubts about {listing(self.doubted, _MOST_NAMES)}."
        if self.left_out:
            yield f"latest.csv has {count(self.left_out, 'more comparison')}."
        if self.levels_left_out:
            yield f"latest_segments.csv has {count(self.levels_left_out, 'more row')}."
        if self.summary["until"]:
            yield f"Results as of {self.summary['until']}."
        if self.about_early() and any(shown.pressing_early for shown in self.shown):
            yield self.about_early()
        if self.provisional:
            yield notes.PROVISIONAL
        yield from filter(None, (say(self.summary) for say in (notes.tallies, notes.credited, notes.pending)))


def _early_within(rows: list[EarlyRow], room: int) -> list[EarlyRow]:
    """If not all fit, those with harm go first."""
    return rows if len(rows) <= room else sorted(rows, key=lambda row: not row.harm)[:room]


def _ages_within(ages: list[Ages], room: int, periods: int) -> Iterator[Ages]:
    for each in ages:
        if room <= 0:
            return
        thinned = each.thinned(periods)
        room -= len(thinned.rows)
        yield thinned
