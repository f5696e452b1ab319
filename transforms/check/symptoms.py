"""Names that stages 1 and 2 still call. The checks are in flaws/."""

from .flaws import EXPOSURES
from .flaws.times import note_days

__all__ = ["EXPOSURES", "note_days", "note_ids", "note_names"]


def note_names(*_: object) -> None:
    """`rows.check` tallies the names."""


def note_ids(*_: object) -> None:
    """`rows.check` tallies the ids."""
