"""An experiment's doubts, and how it fared in each check. `facts` is its entry in summary.json."""

from collections.abc import Mapping
from typing import Any, NamedTuple

_TITLES = {
    "split": "Visitors are split as declared, or evenly",
    "steady_split": "The split stayed the same",
    "linked_arms": "Arms are independent of other experiments",
    "imbalance": "Arms were alike before exposure",
    "unit": "The plan names what was randomised",
    "several_rows": "Each visitor has one first row",
    "copies": "Outcomes are logged once",
    "lost_rows": "Rejected rows are few and even",
}


class Doubt(NamedTuple):
    """Evidence that an experiment was not run or logged as the test assumes."""

    kind: str
    sentence: str


class Checks(NamedTuple):
    """The titles of the checks, by outcome. One that was not made comes with the reason."""

    failed: list[str]
    passed: list[str]
    not_made: list[str]

    def __bool__(self) -> bool:
        return any(self)

    def counts(self) -> str:
        """Such as "1 failed, 4 passed, 3 could not be made"."""
        outcomes = zip(self, ("failed", "passed", "could not be made"), strict=True)
        return ", ".join(f"{len(titles)} {outcome}" for titles, outcome in outcomes if titles)


def doubts(facts: Mapping[str, Any]) -> list[Doubt]:
    """Results of earlier releases have none."""
    return [Doubt(doubt["kind"], doubt["sentence"]) for doubt in facts.get("doubts", ())]


def checks(facts: Mapping[str, Any]) -> Checks:
    """Results of earlier releases have none."""
    kinds = facts.get("checks", {})
    return Checks(
        failed=[_title(kind) for kind in kinds.get("failed", ())],
        passed=[_title(kind) for kind in kinds.get("passed", ())],
        not_made=[f"{_title(kind)}: {reason}" for kind, reason in kinds.get("not_made", {}).items()],
    )


def _title(kind: str) -> str:
    return _TITLES.get(kind, kind)
