"""Facts about an experiment's split that reach summary.json by way of the tallies."""

import json
from collections.abc import Mapping
from typing import Any, TypedDict

from ..folding import Folded
from ..tables.tally import Tally

# Each arm's new visitors, in the periods that begin at the times in `from`.
Timeline = TypedDict("Timeline", {"from": list[int], "until": int, "visitors": dict[str, list[int]]})


class Phases(TypedDict):
    visitors: list[dict[str, int]]  # by phase and arm


def note(folded: Folded, kind: str, experiment: str, fact: Mapping[str, object], *, ended: bool) -> None:
    """A fact is given afresh by every fold, until its experiment ends and it is tallied for good."""
    tally = folded.tally if ended else folded.levels
    tally[f"{kind}:{experiment}"][json.dumps(fact)] = 1


def noted(tally: Tally, kind: str, experiment: str) -> list[Any]:
    """The facts of that kind, each the record that `note` was given."""
    return [json.loads(fact) for fact in sorted(tally.get(f"{kind}:{experiment}", ()))]
