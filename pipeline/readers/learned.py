"""What the readers have learnt from earlier files, as one record that a run saves for the next."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Self

from ...transforms.errors import UserError
from ...transforms.tables.tally import Tally

TALLY_GROUP = "learned"


class Clue(NamedTuple):
    """A `cell`, quoted with its place, that bears on the `value` of a `key` under [input].

    If it `proves` the value, no other value can read the cell. If not, the cell was read while the key was
    undecided, and that value would have read it differently.
    """

    key: str
    value: str
    proves: bool
    cell: str

    def tell(self, tally: Tally) -> None:
        """Sends the clue along with the rows, so that both are saved in the same step."""
        tally[TALLY_GROUP][json.dumps(self)] = 1


@dataclass(frozen=True)
class Learned:
    """How many `files` were read, the `columns` that they had, and their `clues` to dates and numbers."""

    files: int = 0
    columns: list[str] = field(default_factory=list)
    clues: list[Clue] = field(default_factory=list)

    @classmethod
    def of(cls, saved: Mapping[str, Any] | None) -> Self:
        """The record that `plain` gave, or an empty one for None."""
        if not saved:
            return cls()
        return cls(saved["files"], saved["columns"], [Clue(*clue) for clue in saved["clues"]])

    def plain(self) -> dict[str, Any]:
        """The record as JSON's own types."""
        return asdict(self) | {"clues": [list(clue) for clue in self.clues]}

    def decided(self) -> dict[str, str]:
        """The values under [input] that the files have proved, such as {"date_order": "dmy"}."""
        return {clue.key: clue.value for clue in self.clues if clue.proves}

    def with_tally(self, tally: Tally) -> Self:
        """Adds what the workers met beyond the heads of the files. Raises as `with_clues` does."""
        return self.with_clues([Clue(*json.loads(text)) for text in sorted(tally.get(TALLY_GROUP, ()))])

    def with_clues(self, clues: list[Clue]) -> Self:
        """Adds `clues`. Raises UserError if rows disagree, or if some turn out to have been misread."""
        kept: dict[tuple[str, str, bool], Clue] = {}
        for clue in [*self.clues, *clues]:
            kept.setdefault((clue.key, clue.value, clue.proves), clue)
        proofs: dict[str, Clue] = {}
        for clue in sorted(clue for clue in kept.values() if clue.proves):
            if first := proofs.get(clue.key):
                raise disagreement(clue.key, first.cell, clue.cell)
            proofs[clue.key] = clue
        for proof in proofs.values():
            if misread := kept.get((proof.key, proof.value, False)):
                raise UserError(
                    f'{proof.cell} shows that `{proof.key}` is "{proof.value}", but {misread.cell} was read '
                    f"before that was known. Set `{proof.key}` under [input], and add --rebuild if there is "
                    "saved state."
                )
        return replace(self, clues=list(kept.values()))


def disagreement(key: str, one_cell: str, other_cell: str) -> UserError:
    """The error for two cells that need different values of `key`."""
    return UserError(
        f"The input has both {one_cell} and {other_cell}. "
        f"Export it in one form, or set `{key}` under [input] to reject the other."
    )
