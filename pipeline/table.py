"""The latest results, for a terminal."""

from itertools import groupby
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from . import storage, stored
from .terminal import printable

_MOST_ROWS = 200
_MOST_WARNINGS = 20


def print_results(folder: str) -> None:
    summary, latest = stored.read_summary(folder), stored.read_latest(folder)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    shown = latest
    if len(latest) > _MOST_ROWS:
        shown = latest.sort_by("q_value").slice(0, _MOST_ROWS).sort_by("experiment")
    for experiment, rows in groupby(shown.to_pylist(), key=lambda row: row["experiment"]):
        rows = list(rows)
        console.print(printable(f"{experiment} (control: {rows[0]['control']})"), style="bold")
        console.print(_table(rows))
        console.print()
    for line in _notes(summary, len(latest), folder):
        console.print(printable(line), soft_wrap=True)


def _table(rows: list[dict[str, Any]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for title in ("metric", "variant"):
        table.add_column(title, overflow="fold")
    for title in ("visitors", "effect", "interval", "lift", "q"):
        table.add_column(title, justify="right", overflow="fold")
    table.add_column("decision", no_wrap=True)
    for row in rows:
        low, high = row["adjusted_ci_low"], row["adjusted_ci_high"]
        undecided = row["decision"] == "undecided"
        cells = [
            printable(row["metric"]),
            printable(row["variant"]),
            f"{row['n_control']:,} / {row['n_variant']:,}",
            number(row["effect"], "+.3g"),
            "-" if low is None else f"{low:+.3g} to {number(high, '+.3g')}",
            number(row["lift"], "+.1%"),
            number(row["q_value"], ".2g"),
            row["status"] if undecided and row["status"] != "ok" else row["decision"],
        ]
        table.add_row(*map(Text, cells), style=None if undecided else "bold")
    return table


def number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _notes(summary: dict[str, Any], comparisons: int, folder: str) -> list[str]:
    notes = []
    if not comparisons:
        notes.append("No comparison has a counted visitor yet.")
    elif comparisons > _MOST_ROWS:
        notes.append(f"These are the {_MOST_ROWS} smallest q-values of {comparisons:,}; latest.csv has all.")
    tallies = ("rows_read", "rows_rejected", "duplicates", "crossovers", "ambiguous")
    notes.append(", ".join(f"{summary[name]:,} {name.replace('_', ' ')}" for name in tallies) + ".")
    if summary["pending"]:
        notes.append(
            f"{summary['pending']:,} visitors are pending: their conversion window is open at "
            f"{summary['until']}. If no more events will come, add --complete."
        )
    if summary["rows_rejected"]:
        notes.append(f"Rejected rows are in {storage.join(folder, stored.REJECTED_FILE)}.")
    notes += [f"Warning: {warning}" for warning in summary["warnings"][:_MOST_WARNINGS]]
    if len(summary["warnings"]) > _MOST_WARNINGS:
        notes.append("More warnings are in summary.json.")
    return notes
