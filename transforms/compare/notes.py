"""Facts about an experiment's split that reach summary.json by way of the tallies."""

from collections.abc import Mapping
from typing import TypedDict

from ..folding import Folded

# Each arm's new visitors, in the periods that begin at the times in `from`.
Timeline = TypedDict("Timeline", {"from": list[int], "until": int, "visitors": dict[str, list[int]]})


class Phases(TypedDict):
    visitors: list[dict[str, int]]  # by phase and arm


def note(folded: Folded, kind: str, experiment: str, fact: Mapping[str, object], *, ended: bool) -> None:
    """A fact is given afresh by every fold, until its experiment ends and it is tallied for good."""
    tally = folded.tally if ended else folded.levels
    tally.note(kind, experiment, fact)
