"""What is new about each experiment since it was last told of: harm, a doubt, or a changed verdict."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from ..output import stored
from .checks import Doubt
from .early import harm_sentence, of_each_variant
from .findings import Finding, findings, harm_first
from .records import EarlyRow


class Alarm(NamedTuple):
    """Harm that has been told: the variant, its harmed metrics, and the experiment's `start` at the time."""

    variant: str
    metrics: list[str]
    start: int

    def stands(self, finding: Finding) -> bool:
        """Whether more harm would be the same harm. A q-value that hovers about alpha does not end it."""
        if self.start != finding.plan.span(finding.name)[0]:
            return False
        rows = [row for row in finding.early if row.variant == self.variant and row.metric in self.metrics]
        return not rows or not all(_shows_no_loss(row, finding) for row in rows)


class News(NamedTuple):
    """What has not been told of one experiment.

    Attributes:
        was: The verdict that was last told, if any was.
        harm: The rows with harm, of the variants that have not been told of.
        doubts: Those of a kind that has not been told.
    """

    finding: Finding
    was: str | None
    harm: list[EarlyRow]
    doubts: list[Doubt]

    @property
    def has_new_verdict(self) -> bool:
        return self.finding.verdict != (self.was or "undecided")

    def about_harm(self) -> str:
        return harm_sentence(self.harm, self.finding.control)


@dataclass(frozen=True)
class Told:
    """What has been told of each experiment, by name."""

    verdicts: dict[str, str] = field(default_factory=dict)
    alarms: dict[str, list[Alarm]] = field(default_factory=dict)
    doubts: dict[str, list[str]] = field(default_factory=dict)  # their kinds

    def news(self, found: list[Finding]) -> list[News]:
        """The experiments that have any, with new harm first."""
        news = []
        for finding in harm_first(found):
            alarmed = {alarm.variant for alarm in self._standing(finding)}
            doubted = self.doubts.get(finding.name, ())
            one = News(
                finding,
                was=self.verdicts.get(finding.name),
                harm=[row for row in finding.early if row.harm and row.variant not in alarmed],
                doubts=[doubt for doubt in finding.doubts if doubt.kind not in doubted],
            )
            if one.has_new_verdict or one.harm or one.doubts:
                news.append(one)
        return sorted(news, key=lambda one: not one.harm)

    def after(self, found: list[Finding]) -> Self:
        """What has been told once the `news` of `found` has."""
        verdicts, doubts = dict(self.verdicts), dict(self.doubts)
        alarms = self.alarms | {finding.name: self._standing(finding) for finding in found}
        for one in self.news(found):
            name, start = one.finding.name, one.finding.plan.span(one.finding.name)[0]
            if one.has_new_verdict:
                verdicts[name] = one.finding.verdict
            if one.doubts:
                doubts[name] = [*doubts.get(name, ()), *(doubt.kind for doubt in one.doubts)]
            for variant, rows in of_each_variant(one.harm).items():
                alarms[name].append(Alarm(variant, [row.metric for row in rows], start))
        alarms = {name: own for name, own in alarms.items() if own}
        return replace(self, verdicts=verdicts, alarms=alarms, doubts=doubts)

    def _standing(self, finding: Finding) -> list[Alarm]:
        return [alarm for alarm in self.alarms.get(finding.name, ()) if alarm.stands(finding)]


class Alerts:
    """Words harm and doubts for a live run's terminal, each once."""

    def __init__(self) -> None:
        self._told = Told()

    def new_in(self, folder: str) -> Iterator[str]:
        """A line for each that the output folder shows for the first time."""
        found = findings(stored.read_latest(folder), stored.read_summary(folder), stored.read_early(folder))
        news, self._told = self._told.news(found), self._told.after(found)
        for one in news:
            if one.harm:
                yield f"Harm in {one.finding.name!r}: {one.about_harm()}"
            for doubt in one.doubts:
                yield f"Doubt about {one.finding.name!r}: {doubt.sentence}"


def _shows_no_loss(row: EarlyRow, finding: Finding) -> bool:
    if row.effect is None or row.log_e_value is None:
        return False
    return row.effect >= 0 if finding.plan.metrics[row.metric].direction == "up" else row.effect <= 0
