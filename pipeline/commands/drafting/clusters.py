"""Drafts `cluster`, where arms were given to accounts or stores and not to single visitors."""

from ....transforms.errors import listing
from ...doubts import Examined
from .columns import Column
from .outline import Outline

_MANY = 30  # values; a column with fewer, such as a banner's name, may merely follow from the arm


def draft_cluster(outline: Outline, examined: Examined, columns: dict[str, Column]) -> None:
    """Names the column whose visitors share their arm, in the largest experiment that has one."""
    units = [unit for unit in examined.units if unit.column in columns]
    units = [unit for unit in units if columns[unit.column].is_group or unit.values >= _MANY]
    if not units:
        return
    best = max(units, key=lambda unit: unit.visitors)
    name = next(unit.column for unit in units if unit.experiment == best.experiment)
    outline.columns["cluster"] = name
    outline.remarks.append(f"Visitors with the same {name!r} share their arm, so that is the `cluster`.")
    if others := sorted(examined.doubts.keys() - {unit.experiment for unit in units if unit.column == name}):
        outline.doubts.append(
            f"`cluster` also applies to {listing(others)}, where {name!r} does not seem to settle the arm. "
            "Give those experiments a plan of their own."
        )
