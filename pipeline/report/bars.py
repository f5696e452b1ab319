"""A lift and its interval as a bar, on a scale that a whole experiment shares."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from .numerals import share
from .records import Row

_ROUND = (1, 1.5, 2, 3, 4, 5, 6, 8, 10)
_STRETCH = 3  # how many times wider than the usual one an interval may be before it is cut short


class Glyphs(NamedTuple):
    """The characters of a bar in a terminal."""

    zero: str
    span: str
    crossing: str
    estimate: str
    cut_low: str
    cut_high: str


LINES, ASCII = Glyphs(*"│━┿●‹›"), Glyphs(*"|=+o<>")


class Bar(NamedTuple):
    """Places on a scale from -1 to 1, with no lift at 0. An end that is cut lies beyond the scale."""

    low: float
    high: float
    estimate: float | None
    cut_low: bool
    cut_high: bool


class Interval(NamedTuple):
    """A lift with its interval."""

    low: float
    high: float
    lift: float | None

    @classmethod
    def of(cls, row: Row) -> Self | None:
        """None if the row's lift has no interval."""
        low, high = row["lift_low"], row["lift_high"]
        return None if low is None or high is None else cls(low, high, row["lift"])

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0

    @property
    def reach(self) -> float:
        """How far its further end is from 0."""
        return max(-self.low, self.high)


@dataclass(frozen=True)
class Scale:
    """Lifts from -`reach` to +`reach`."""

    reach: float

    @classmethod
    def fitting(cls, rows: Sequence[Row], levels: Sequence[Row], least: float = 0) -> Self:
        """A round scale for an experiment's `rows`, stretched within reason for its segments' `levels`.

        It reaches at `least` that far.
        """
        own, others = max(_reach(_intervals(rows)), least), _reach_of_levels(_intervals(levels))
        reach = max(own, min(others, _STRETCH * own)) or others or 0.1
        power = 10.0 ** math.floor(math.log10(reach))
        return cls(next((step for step in _ROUND if step * power >= reach), 10) * power)

    @property
    def ends(self) -> tuple[str, str]:
        """The labels of both ends."""
        return share(-self.reach, "+"), share(self.reach, "+")

    def place(self, lift: float) -> float:
        """Where `lift` lies, or the nearer end if it is off the scale."""
        return min(max(lift / self.reach, -1), 1)

    def bar(self, row: Row) -> Bar | None:
        """None if the lift has no interval."""
        if not (found := Interval.of(row)):
            return None
        low, high, lift = found
        estimate = None if lift is None or abs(lift) > self.reach else self.place(lift)
        return Bar(self.place(low), self.place(high), estimate, low < -self.reach, high > self.reach)

    def axis(self, width: int) -> str:
        """The heading of a column of bars that is `width` characters wide, an odd number."""
        low, high = self.ends
        side = width // 2
        return f"{low:<{side}}0{high:>{side}}" if len(high) < side else f"+-{high[1:]}".center(width)[:width]

    def drawn(self, row: Row, width: int, glyphs: Glyphs) -> str:
        """The bar in `width` characters, an odd number. It touches the middle one only if it holds 0."""
        middle = width // 2
        cells = [" "] * width
        cells[middle] = glyphs.zero
        if not (bar := self.bar(row)):
            return "".join(cells)
        low, high = (middle + _away_from_zero(end * middle) for end in (bar.low, bar.high))
        cells[low : high + 1] = glyphs.span * (high + 1 - low)
        if low <= middle <= high:
            cells[middle] = glyphs.crossing
        if bar.estimate is not None:
            cells[min(max(middle + round(bar.estimate * middle), low), high)] = glyphs.estimate
        if bar.cut_low:
            cells[0] = glyphs.cut_low
        if bar.cut_high:
            cells[-1] = glyphs.cut_high
        return "".join(cells)


def _intervals(rows: Sequence[Row]) -> list[Interval]:
    return list(filter(None, map(Interval.of, rows)))


def _reach(intervals: list[Interval]) -> float:
    """Far enough for every interval, unless one is so wide that it would flatten the rest."""
    if not intervals:
        return 0
    ends = [each.reach for each in intervals]
    decided = [each.reach for each in intervals if each.excludes_zero]
    return max([min(max(ends), _STRETCH * statistics.median_high(ends)), *decided])


def _reach_of_levels(intervals: list[Interval]) -> float:
    """Far enough for most intervals, and for the lift of each level whose interval excludes 0."""
    if not intervals:
        return 0
    decided = [1.1 * abs(each.lift or 0) for each in intervals if each.excludes_zero]
    return max([statistics.median_high(each.reach for each in intervals), *decided])


def _away_from_zero(cells: float) -> int:
    return round(cells) or (cells > 0) - (cells < 0)
