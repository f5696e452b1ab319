"""Rows of numbers and bars, in the most columns that a terminal's width allows.

The lines are laid out here because a rich Table cuts numbers short when pressed, and takes 2 ms a row.
"""

from collections.abc import Iterator
from typing import NamedTuple

from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.text import Text

from . import findings
from .bars import ASCII, LINES, Scale
from .early import TITLES, Figures
from .numerals import change, effect_interval, lift_interval, percent, probability
from .records import Row

STYLES = {
    "better": "bold green",
    "worse": "bold red",
    "safe": "green",
    "negligible": "cyan",
    **dict.fromkeys(["mixed", "check_split", "check_drift"], "bold yellow"),
}

_TITLES = {
    "effect": "effect",
    "effects": "interval",
    "lift": "lift",
    "lifts": "interval",
    "q": "q",
    "decision": "decision",
}
# The columns between a row's name and its decision. The first layout that fits is used.
_LAYOUTS = (
    ("effect", "effects", "lift", "lifts", "bar", "q"),
    ("effect", "effects", "lift", "bar", "q"),
    ("lift", "lifts", "bar", "q"),
    ("lift", "lifts", "bar"),
)
_WITHOUT_BARS = ("effect", "effects", "lift", "q")
_NARROWEST_BAR, _WIDEST_BAR = 13, 25
_NARROWEST_NAME, _USUAL_NAME = 12, 24
_GAP = "  "


class Entry(NamedTuple):
    """A row of results, under the name that its line begins with."""

    name: str
    row: Row


class Grid:
    """Columns wide enough for all of a page's `entries` and `headings`."""

    def __init__(self, console: Console, entries: list[Entry], headings: list[str]) -> None:
        self._console = console
        self._glyphs = LINES if console.encoding.startswith("utf") else ASCII
        cells = [_TITLES, *(_cells(entry.row) for entry in entries)]
        self._widths = {column: max(len(line[column]) for line in cells) for column in _TITLES}
        self._widths["bar"] = _NARROWEST_BAR
        self._name_width = max(map(cell_len, [*headings, *(entry.name for entry in entries)]), default=0)
        self._columns, spare = _LAYOUTS[0], _WIDEST_BAR
        if console.is_terminal:
            needed = min(self._name_width, _USUAL_NAME)
            fitting = (layout for layout in _LAYOUTS if self._room_for_names(layout) >= needed)
            last = _LAYOUTS[-1] if self._room_for_names(_LAYOUTS[-1]) >= _NARROWEST_NAME else _WITHOUT_BARS
            self._columns = next(fitting, last)
            room = self._room_for_names(self._columns)
            self._name_width = min(self._name_width, max(room, _NARROWEST_NAME))
            spare = max(room - self._name_width, 0)
        self._widths["bar"] = min(_NARROWEST_BAR + spare // 2 * 2, _WIDEST_BAR)

    def _room_for_names(self, columns: tuple[str, ...]) -> int:
        taken = sum(len(_GAP) + self._widths[column] for column in (*columns, "decision"))
        return self._console.width - len(_GAP) - taken

    def lines(self, heading: str, entries: list[Entry], scale: Scale) -> Iterator[Text]:
        """A line of titles, and the lines of each entry."""
        width = self._widths["bar"]
        yield from self._wrapped(heading, _TITLES | {"bar": scale.axis(width)}, "dim")
        for name, row in entries:
            cells = _cells(row) | {"bar": scale.drawn(row, width, self._glyphs)}
            yield from self._wrapped(name, cells, "")
            if "effect" not in self._columns and not scale.bar(row) and row["effect"] is not None:
                known = "" if row["adjusted_ci_low"] is None else f", {cells['effects']}"
                yield Text(f"{_GAP * 2}effect {cells['effect']}{known}", "dim")

    def _wrapped(self, name: str, cells: dict[str, str], style: str) -> Iterator[Text]:
        pieces = Text(name).wrap(self._console, self._name_width)
        first, *more = (piece.plain.rstrip() for piece in pieces)
        colour = STYLES.get(cells["decision"], "")
        line = Text(_GAP + first + " " * (self._name_width - cell_len(first)), style)
        for column in self._columns:
            line.append(_GAP + cells[column].rjust(self._widths[column]), colour if column == "bar" else "")
        line.append(_GAP + cells["decision"], colour)
        yield line
        for piece in more:
            yield Text(_GAP + piece, style)


def early_lines(console: Console, rows: dict[str, Figures]) -> Iterator[Text]:
    """A line of titles, and a line for each metric's figures so far. Only harm gets a colour."""
    widths = [max(map(len, column)) for column in zip(TITLES, *rows.values(), strict=True)]
    name_width = max(map(cell_len, ["metric", *rows]))
    if console.is_terminal:
        room = console.width - len(_GAP) - sum(len(_GAP) + width for width in widths)
        name_width = min(name_width, max(room, _NARROWEST_NAME))
    for name, figures in [("metric", TITLES), *rows.items()]:
        style = "dim" if figures is TITLES else "red" if figures.alarm.startswith("harm") else ""
        first, *more = (piece.plain.rstrip() for piece in Text(name).wrap(console, name_width))
        numbers = (cell.rjust(width) for cell, width in zip(figures[:-1], widths, strict=False))
        yield Text(_GAP.join(["", set_cell_size(first, name_width), *numbers, figures.alarm]), style)
        for piece in more:
            yield Text(_GAP + piece, style)


def _cells(row: Row) -> dict[str, str]:
    return {
        "effect": change(row["effect"]),
        "effects": effect_interval(row),
        "lift": percent(row["lift"]),
        "lifts": lift_interval(row),
        "q": probability(row["q_value"]),
        "decision": findings.outcome(row),
    }
