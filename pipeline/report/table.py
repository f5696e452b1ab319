"""The latest results, for a terminal."""

import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa
from rich.console import Console
from rich.text import Text

from .. import storage
from ..terminal import printable
from . import findings, methods, notes
from .early import SO_FAR, arms, of_each_variant
from .grid import STYLES, Entry, Grid, early_lines
from .numerals import count
from .overview import Overview, Room, Shown
from .records import Level, Published
from .segments import EXPLORATORY

_ROOM = Room(comparisons=100, levels=60, levels_of_a_segment=8, periods=8)
_INDENT = "  "


def print_results(folder: str) -> None:
    """Prints the table of the results in the output folder `folder`."""
    page = _Page(Console(), Overview(Published.read(folder), _ROOM))
    if storage.exists(report := storage.join(folder, "report.html")):
        page.lines.append(Text(page.plain(f"Charts: {report}")))
    # Soft wrapping leaves a row whole, however narrow the terminal.
    page.console.print(Text("\n").join(page.lines), soft_wrap=True)


def as_text(
    summary: dict[str, Any], latest: pa.Table, segments: pa.Table | None = None, early: pa.Table | None = None
) -> str:
    """The table as plain text. The arguments are the fields of `Published`."""
    console = Console(file=io.StringIO(), force_terminal=False, force_jupyter=False)
    overview = Overview(Published(summary, latest, segments, early), _ROOM)
    return "\n".join(line.plain for line in _Page(console, overview).lines)


class _Block(NamedTuple):
    """Rows under one line of titles. A `caption` sets the block apart from the one before."""

    caption: str
    heading: str
    entries: list[Entry]


class _Page:
    def __init__(self, console: Console, overview: Overview) -> None:
        self.console = console
        self.lines: list[Text] = []
        blocks = [list(self._blocks(shown)) for shown in overview.shown]
        every = [block for some in blocks for block in some]
        entries = [entry for block in every for entry in block.entries]
        grid = Grid(console, entries, [block.heading for block in every])
        for shown, own in zip(overview.shown, blocks, strict=True):
            self._introduce(shown)
            self._so_far(shown)
            for block in own:
                if block.caption:
                    self.lines.append(Text())
                    self.prose(block.caption, indent=_INDENT)
                self.lines += grid.lines(block.heading, block.entries, shown.scale)
            self.lines.append(Text())
        for note in overview.notes():
            self.prose(note)
        for warning in notes.run_warnings(overview.summary):
            self.prose(f"Warning: {warning}", "yellow")

    def _introduce(self, shown: Shown) -> None:
        finding = shown.finding
        title = Text.assemble((self.plain(finding.name), "bold"), ": ")
        if finding.harm:
            title.append("harm so far", STYLES["worse"]).append(", ")
        title.append(finding.verdict, STYLES.get(finding.verdict, ""))
        if finding.doubts:
            title.append(", ").append("in doubt", STYLES["mixed"])
        self.lines.append(title)
        if finding.harm:
            self.prose(finding.about_harm(), "red", _INDENT)
        for doubt in finding.doubts:
            self.prose(f"Doubt: {doubt.sentence}", "yellow", _INDENT)
        self.prose(finding.sentence(), indent=_INDENT)
        if progress := finding.about_progress():
            self.prose(progress, indent=_INDENT)
        for difference in shown.differences():
            self.prose(f"Exploratory: {difference}", indent=_INDENT)
        for warning in finding.warnings():
            self.prose(f"Warning: {warning}", "yellow", _INDENT)
        for words in shown.about_methods():
            self.prose(words, indent=_INDENT)

    def _so_far(self, shown: Shown) -> None:
        for rows in of_each_variant(shown.pressing_early).values():
            self.lines.append(Text())
            self.prose(f"So far: {arms(rows[0], shown.finding.control)}, {SO_FAR}", indent=_INDENT)
            named = {self._metric(shown, row.metric): shown.figures(row) for row in rows}
            self.lines += early_lines(self.console, named)

    def _blocks(self, shown: Shown) -> Iterator[_Block]:
        for variant, rows in findings.by_variant(shown.rows).items():
            caption = (
                f"{variant} ({_visitors([row['n_variant'] for row in rows])}) "
                f"against {shown.finding.control} ({_visitors([row['n_control'] for row in rows])})"
            )
            names = (self._metric(shown, row["metric"], *methods.about_cap(row)) for row in rows)
            yield _Block(caption, "metric", list(map(Entry, names, rows)))
            segment, metrics = None, {row["metric"] for row in rows}
            for breakdown in shown.breakdowns:
                if breakdown.variant == variant and breakdown.metric in metrics:
                    caption = f"{variant} by {breakdown.title} ({EXPLORATORY})"
                    levels = [Entry(self._level(row), row) for row in breakdown.rows]
                    heading = self._metric(shown, breakdown.metric)
                    yield _Block("" if breakdown.segment == segment else caption, heading, levels)
                    segment = breakdown.segment
        # A period closes before the whole conversion window does, so these need no comparison above them.
        for ages in shown.ages:
            caption = f"{ages.variant} by time after exposure ({EXPLORATORY})"
            periods = [Entry(_INDENT + ages.name(row), row) for row in ages.rows]
            yield _Block(caption, self._metric(shown, ages.metric), periods)

    def _metric(self, shown: Shown, metric: str, *more: str) -> str:
        remarks = [*methods.remarks(shown.finding.plan, metric), *more]
        return self.plain(f"{metric} ({', '.join(remarks)})" if remarks else metric)

    def _level(self, row: Level) -> str:
        return _INDENT + self.plain(row["level"]) + (" (differs)" if row["differs"] else "")

    def prose(self, words: str, style: str = "", indent: str = "") -> None:
        """A pipe gets each sentence on one line, so that it can be searched."""
        text = Text(self.plain(words), style)
        width = max(self.console.width - len(indent), 40)
        for line in text.wrap(self.console, width) if self.console.is_terminal else [text]:
            line.rstrip()
            self.lines.append(Text(indent) + line)

    def plain(self, text: str) -> str:
        encoding = self.console.encoding
        return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def _visitors(counts: list[int]) -> str:
    """Metrics with different conversion windows have counted different numbers."""
    least, most = min(counts), max(counts)
    return ("" if least == most else f"{least:,} to ") + count(most, "visitor")
