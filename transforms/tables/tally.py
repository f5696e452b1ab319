"""Counts that travel with the data and add up to summary.json."""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

_ARMS = "arms:"
_SAMPLE = "sample:"
_NEWEST = "newest time"
_MOST_SAMPLED = 30


class Tally(defaultdict[str, Counter[str]]):
    """Named groups of named counts, such as `tally["rows"]["read"]`. It is plain JSON when stored.

    Any stage may count a sentence for the user in `warnings`. The checks and the summary read the rest.
    """

    def __init__(self, groups: Mapping[str, Mapping[str, int]] | None = None) -> None:
        super().__init__(Counter)
        self.add(groups or {})

    def add(self, groups: Mapping[str, Mapping[str, int]]) -> None:
        for name, counts in groups.items():
            self[name].update(counts)

    def arms(self, experiment: str) -> Counter[str]:
        """The experiment's visitors by arm."""
        return self[_ARMS + experiment]

    def sample(self, name: str) -> Counter[str]:
        """A group of cells or files to quote. Only its commonest outlast a step."""
        return self[_SAMPLE + name]

    def get_sample(self, name: str) -> Mapping[str, int]:
        """Reads a `sample` without making its group, for a name that is asked of every experiment."""
        return self.get(_SAMPLE + name, {})

    def note(self, kind: str, experiment: str, fact: Mapping[str, object]) -> None:
        """Keeps a record about an experiment."""
        self[f"{kind}:{experiment}"][json.dumps(fact)] = 1

    def noted(self, kind: str, experiment: str) -> list[Any]:
        """The records that `note` was given."""
        return [json.loads(fact) for fact in sorted(self.get(f"{kind}:{experiment}", ()))]

    def note_time(self, instant: int) -> None:
        """Notes that a row of this time was read."""
        self[_NEWEST][str(instant)] = 1

    def newest_time(self) -> int | None:
        return max(map(int, self.get(_NEWEST, ())), default=None)

    def example(self, reason: str) -> str:
        """A cell that was rejected for this reason, or else a row, in quotes."""
        texts = self.sample(f"cell:{reason}") or self.sample(f"row:{reason}")
        return repr(min(texts, key=lambda text: (not text, text))) if texts else ""

    def plain(self) -> dict[str, dict[str, int]]:
        """What is saved for the next step."""
        groups = {
            name: dict(counts.most_common(_MOST_SAMPLED) if name.startswith(_SAMPLE) else counts)
            for name, counts in self.items()
            if counts
        }
        return groups | {_NEWEST: {str(self.newest_time()): 1}} if _NEWEST in groups else groups

    def experiments(self) -> list[str]:
        return sorted(
            name.removeprefix(_ARMS) for name, arms in self.items() if name.startswith(_ARMS) and arms
        )

    def __reduce__(self) -> tuple[type, tuple[dict[str, Counter[str]]]]:
        return type(self), (dict(self),)
