"""Ranks the columns that might hold the arms, where no name or value settles it.

Random assignment divides every earlier trait evenly, and usually into equal shares. A trait such as a
store's size does neither.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ....stats.arrays import Ints
from ....transforms.errors import listing
from ....transforms.tables.columns import group
from .columns import Column, count_pairs, is_quantity

_ARM_WORDS = (
    r"promo(tion)?|offer|campaign|design|layout|creative|treat\w*|test|exp\w*|arm|assigned|intervention|[twz]"
)
_TRAIT_WORDS = (
    r"size|gender|sex|male|female|age|country|region|city|state|market|device|platform|os|browser|language"
    r"|channel|source|tier|plan|feature\d*|[xf]\d+"
)
_OUTCOME_WORDS = (
    r"y|outcome|target|label|response|sales|revenue|spend|bought|paid"
    r"|(purchas|order|conver|click|visit|retent|retain|complet|churn)\w*"
)
_CHANCE = 0.001  # a difference that chance gives more often than this is not held against a column
_USUAL_SHARES = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 1 / 3, 0.4)  # of the smaller of two arms
_MANY = 20  # values, from which a column may be an id
_MOST_ROWS = 20_000
_MOST_COLUMNS = 40


class Candidate(NamedTuple):
    """A column that might hold the arms. The lower its `cost`, the likelier."""

    column: Column
    cost: float


def ranked(
    candidates: list[Column], columns: list[Column], visitor: Column | None, hinted: Collection[str] = ()
) -> list[Candidate]:
    """The `candidates`, the likeliest first, by how they divide the other `columns`.

    Args:
        visitor: The column of ids that must each stay in one arm, if it is known.
        hinted: The names of candidates that already look somewhat like arms.
    """
    ids = [column for column in columns if _is_unit(column)]
    ids.sort(key=lambda column: -len(column.counts))
    traits = [column for column in columns if column not in ids and not column.holds_times]
    levels = {column: _levels(column) for column in traits[:_MOST_COLUMNS]}
    found = []
    for column in candidates:
        if column.is_calendar or any(_numbers_the_rows(column, unit) for unit in ids[:1]):
            continue
        rows = _independent_rows(column, ids)
        cost = _imbalance(column, levels, rows) + _unevenness(column, rows) + _by_name(column)
        if column.name in hinted:
            cost -= 0.4
        if visitor:
            cost += 2 * _changes_within(column, visitor)
            cost += 1 - len(visitor.counts_in(column.filled)) / len(visitor.counts)
        elif ids:
            cost += 0.2 * _changes_within(column, ids[0])
        found.append(Candidate(column, cost))
    return sorted(found, key=lambda candidate: candidate.cost)


def guess_in_words(candidates: list[Candidate]) -> str:
    """Says that the first candidate is a guess, and names the runners-up."""
    best, *others = (candidate.column.name for candidate in candidates)
    said = f"No column's name or values say that it holds the arms; {best!r} is a guess"
    if not others:
        return f"{said}."
    return f"{said}, by how evenly it divides the other columns. The runners-up: {listing(others[:3])}."


def _is_unit(column: Column) -> bool:
    return len(column.counts) >= _MANY and not column.holds_times and not is_quantity(column)


def _numbers_the_rows(column: Column, unit: Column) -> bool:
    """Whether it tells each unit's rows apart, as a week's number does. That is even, but no arm."""
    rows = int(unit.filled.sum())
    return rows >= 1.5 * len(unit.counts) and count_pairs(column, unit) == rows


def _changes_within(column: Column, unit: Column) -> bool:
    return count_pairs(column, unit) > 1.1 * len(unit.counts_in(column.filled))


def _independent_rows(column: Column, ids: list[Column]) -> Ints:
    """One row for each unit that has a single value, since its other rows add no evidence."""
    rows = np.flatnonzero(column.filled)
    for unit in ids:
        repeats = len(rows) > 1.1 * len(unit.counts_in(column.filled))
        if repeats and unit.filled[rows].all() and not _changes_within(column, unit):
            rows = rows[group(unit.texts.codes[rows])[1]]
            break
    return rows[:: len(rows) // _MOST_ROWS + 1]


def _levels(column: Column) -> Ints:
    """Each cell's level: its value, or its fifth if there are many numbers."""
    if column.numbers is None or len(column.counts) <= 10:
        return column.texts.codes.astype(np.int64)
    return np.searchsorted(np.nanquantile(column.numbers, [0.2, 0.4, 0.6, 0.8]), column.numbers)


def _imbalance(column: Column, levels: dict[Column, Ints], rows: Ints) -> float:
    """The sum of its associations with the other columns. An outcome weighs less, as arms may move it."""
    arms = column.texts.codes[rows].astype(np.int64)
    return sum(
        _association(arms, cells[rows]) * (0.3 if other.has_word(_OUTCOME_WORDS) else 1)
        for other, cells in levels.items()
        if other is not column
    )


def _association(first: Ints, second: Ints) -> float:
    """Cramér's V. It is 0 where chance explains it, and where one column only renames the other."""
    first, second = (np.unique(codes, return_inverse=True)[1] for codes in (first, second))
    counts = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(counts, (first, second), 1)
    height, width = counts.shape
    freedom = (height - 1) * (width - 1)
    expected = np.outer(counts.sum(1), counts.sum(0)) / len(first)
    chi_square = ((counts - expected) ** 2 / expected).sum()
    if not freedom or chdtrc(freedom, chi_square) > _CHANCE:
        return 0
    strength = np.sqrt((chi_square - freedom) / (len(first) * (min(height, width) - 1)))
    return 0 if height == width and strength > 0.9 else strength


def _unevenness(column: Column, rows: Ints) -> float:
    """The cost of its shares: nothing if they are equal, and a little if they are such as 90 to 10."""
    sizes = np.sort(np.unique(column.texts.codes[rows], return_counts=True)[1])

    def fits(shares: list[float]) -> bool:
        expected = np.array(shares) * len(rows)
        return chdtrc(len(sizes) - 1, ((sizes - expected) ** 2 / expected).sum()) > _CHANCE

    # Where nothing else decides, the more even column wins.
    tie_break = 0.05 * (1 - sizes[0] / sizes[-1]) + 0.02 * (len(sizes) - 2)
    if fits([1 / len(sizes)] * len(sizes)):
        return tie_break
    usual = len(sizes) == 2 and any(fits([share, 1 - share]) for share in _USUAL_SHARES)
    return tie_break + (0.15 if usual else 0.3)


def _by_name(column: Column) -> float:
    """What its name and kind add. Arms are more often words than numbers."""
    cost = 0.0 if column.numbers is None else 0.05
    if column.numbers is not None and len(column.counts) == column.filled.sum():
        cost += 1  # a figure in a table of totals
    if column.has_word(_OUTCOME_WORDS):
        return cost + 1
    if column.has_word(_TRAIT_WORDS):
        return cost + 0.25
    return cost - 0.25 * bool(column.has_word(_ARM_WORDS) or re.fullmatch(_ARM_WORDS, column.key))
