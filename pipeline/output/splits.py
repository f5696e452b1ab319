"""What summary.json says of how an experiment's visitors were split."""

from itertools import pairwise
from typing import NotRequired, TypedDict

import numpy as np

from ...stats import changes, srm
from ...stats.thresholds import SPLIT_THRESHOLD
from ...transforms.check.flaws.base import PASSED, Finding, Log, failed, not_made
from ...transforms.plan import Plan
from ...transforms.plan.experiments import changes as declares_changes
from ...transforms.plan.experiments import shares
from ...transforms.tables import instants
from ...transforms.tables.columns import Names, numbers
from ...transforms.tables.tally import Tally

Shares = TypedDict(
    "Shares", {"from": list[str | None], "until": str | None, "visitors": dict[str, list[int]]}
)
Phase = TypedDict("Phase", {"from": str | None, "visitors": dict[str, int], "shares": dict[str, float]})


class Move(TypedDict):
    at: str | None
    before: dict[str, int]
    after: dict[str, int]


class SplitFacts(TypedDict):
    visitors: dict[str, int]
    shares: NotRequired[Shares]
    moved: NotRequired[list[Move]]
    worst_phase: NotRequired[Phase]
    worst_level: NotRequired[dict[str, object]]


def split_facts(plan: Plan, tally: Tally, experiment: str) -> SplitFacts:
    """The experiment's `visitors` by arm, and the other facts that docs/splits.md lists."""
    facts: SplitFacts = {"visitors": dict(sorted(tally.arms(experiment).items()))}
    for timeline in tally.noted("shares", experiment):
        starts = [instants.iso(start) for start in timeline["from"]]
        if all(starts):  # a log without times has no timeline
            visitors = timeline["visitors"]
            facts["shares"] = {"from": starts, "until": instants.iso(timeline["until"]), "visitors": visitors}
            if timeline["changed"]:
                facts["moved"] = _moves(starts, visitors)
    for phases in tally.noted("phases", experiment):
        facts["worst_phase"] = _worst_phase(plan, experiment, phases["visitors"])
    for level in tally.noted("worst_level", experiment):
        facts["worst_level"] = level
    return facts


class SplitTests:
    """How each experiment fares in the two tests of its split. The report words a failure."""

    def __init__(self, log: Log) -> None:
        self._plan, self._timed, latest = log.plan, log.present.timestamp, log.latest
        self._compared = self._tested = self._off = self._changed = {}
        if latest:
            experiment = Names.of(latest, "experiment")
            p = numbers(latest, "srm_p_value")
            self._compared = experiment.counts()
            self._tested = experiment[~np.isnan(p)].counts()
            self._off = experiment[p < SPLIT_THRESHOLD].counts()
            self._changed = experiment[numbers(latest, "split_changed", False)].counts()

    def findings(self, experiment: str) -> dict[str, Finding]:
        if experiment not in self._compared:
            return dict.fromkeys(["split", "steady_split"], not_made("it has no comparison yet"))
        declared = self._plan.split_of(experiment)
        split = failed("") if experiment in self._off else PASSED
        if experiment not in self._tested:
            split = not_made("the plan declares no shares" if declared else "only one arm has visitors")
        steady = failed("") if experiment in self._changed else PASSED
        if declares_changes(declared):
            steady = not_made("the plan says that it changes")
        elif not self._timed:
            steady = not_made("the log has no times")
        return {"split": split, "steady_split": steady}


def _moves(starts: list[str | None], visitors: dict[str, list[int]]) -> list[Move]:
    edges = changes.locate(np.transpose(list(visitors.values())))
    spans = [
        {arm: sum(counts[first:last]) for arm, counts in visitors.items()}
        for first, last in pairwise([0, *edges, len(starts)])
    ]
    return [
        {"at": starts[edge], "before": before, "after": after}
        for edge, (before, after) in zip(edges, pairwise(spans), strict=True)
    ]


def _worst_phase(plan: Plan, experiment: str, visitors: list[dict[str, int]]) -> Phase:
    split = plan.split_of(experiment)
    assert isinstance(split, tuple)

    def evidence(phase: int) -> float:
        declared = [shares(split, phase).get(arm, 0) for arm in visitors[phase]]
        return float(srm.log_likelihood_ratio(list(visitors[phase].values()), declared))

    worst = max((phase for phase, arms in enumerate(visitors) if arms), key=evidence)
    start = instants.iso(plan.instant(split[worst].start))
    return {"from": start, "visitors": visitors[worst], "shares": shares(split, worst)}
