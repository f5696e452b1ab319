"""A plan while it is being drafted, and its text in TOML."""

import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ....transforms.plan import Columns
from ...terminal import printable, quoted

Keys = dict[str, Any]

_WIDTH = 110
_REMARKS = {
    "window": "how often results are updated",
    "conversion_window": "how long after exposure an outcome counts",
    "exposure": "a row with a variant is an exposure only if it passes this",
    "missing": "read as empty cells",
    "alias": "a row without a visitor takes the one last seen with this id",
    "merge_logins": "a person is one visitor, on whichever device they log in",
    "once_per": "an order that is sent again counts once",
    "ignore_unidentified": "rows without any id are left out",
    "cluster": "what was put into an arm, with all its visitors",
    "direction": "less is better",
}


@dataclass
class Outline:
    """The sections of a plan, and the comments that go with them.

    Attributes:
        table_events: The events that a rule gives to every row of a file or table of outcomes.
        has_row_events: Whether every row of the log is given an event, so that metrics can add rows up.
        remarks: What is known of the log, or was left out of the plan.
        doubts: What the sample could not settle.
    """

    top: Keys = field(default_factory=lambda: {"window": "1h", "conversion_window": "24h"})
    input: Keys = field(default_factory=dict)
    files: list[Keys] = field(default_factory=list)
    tables: list[Keys] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)
    experiments: dict[str, Keys] = field(default_factory=dict)
    metrics: dict[str, Keys] = field(default_factory=dict)
    table_events: list[str] = field(default_factory=list)
    has_row_events: bool = False
    remarks: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def time_format(self) -> str | None:
        """The form of the times, if the user gave one."""
        return self.input.get("timestamp_format")

    @property
    def number_columns(self) -> set[str]:
        """The columns that the plan reads as numbers."""
        names = {
            self.columns.get(role) for role in ("value", "count", "mean", "variance", "sum", "sum_squares")
        }
        for keys in self.metrics.values():
            part = keys.get("numerator", keys)
            names |= {part.get("column"), part.get("value")}
        return {name for name in names if name}

    def keep_only(self, conditions: Keys) -> None:
        """Adds `conditions` to the filter on all rows."""
        if conditions:
            self.input["where"] = self.input.get("where", {}) | conditions

    def toml(self) -> str:
        """The plan itself."""
        order = list(Columns.model_fields)
        sections = [
            "\n".join(_lines(self.top)),
            _section("[input]", self.input),
            *(_section("[[input.files]]", rule) for rule in self.files),
            *(_section("[[input.tables]]", rule) for rule in self.tables),
            _section("[columns]", dict(sorted(self.columns.items(), key=lambda item: order.index(item[0])))),
            *(_section(f"[experiments.{_key(name)}]", keys) for name, keys in self.experiments.items()),
            "# Delete the metrics that are no outcome of the experiment: each makes the rest harder to find.",
            *(_section(f"[metrics.{_key(name)}]", keys) for name, keys in self.metrics.items()),
        ]
        return "\n\n".join(filter(None, sections)) + "\n"


def comment(title: str, items: Iterable[str] = ()) -> str:
    """Lines of comment: `title`, and a dash for each item."""
    lines = textwrap.wrap(printable(title), _WIDTH, initial_indent="# ", subsequent_indent="# ")
    for item in items:
        lines += textwrap.wrap(printable(item), _WIDTH, initial_indent="# - ", subsequent_indent="#   ")
    return "\n".join(lines) + "\n"


def _section(header: str, keys: Keys) -> str:
    return "\n".join([header, *_lines(keys)]) if keys else ""


def _lines(keys: Keys) -> Iterator[str]:
    for key, value in keys.items():
        line = f"{key} = {_value(value)}"
        remarked = f"{line}  # {_REMARKS[key]}" if key in _REMARKS else line
        yield remarked if len(remarked) <= _WIDTH else line


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else quoted(name)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(inner)}' for key, inner in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return str(value).lower() if isinstance(value, int) else quoted(value)
