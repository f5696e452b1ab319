"""Keeps a day of GA4's export from counting twice while it has both an intraday and a daily table."""

import re

import pyarrow as pa

from ....stats.arrays import Bools
from ....transforms.errors import listing
from ....transforms.tables.columns import Names, group
from .columns import SOURCE, Roles
from .outline import Outline

_INTRADAY = r"events_(?:intraday|fresh)_(\d{8})"
_DAILY = r"events_(\d{8})"


def draft_intraday(outline: Outline, table: pa.Table, roles: Roles) -> pa.Table:
    """Gives the rows of `table` that count under what this writes into `outline`."""
    source = Names.of(table, SOURCE)
    intraday = _days(source, _INTRADAY)
    if not intraday:
        return table
    if not _amounts_share_times(roles, ~source.map(intraday.__contains__, bool)):
        outline.columns["event_id"] = roles["timestamp"].name
        outline.remarks.append(
            "A day's intraday table repeats its daily one, so a visitor's events with one name and time "
            "count once."
        )
        return table
    last_day = max(_days(source, _DAILY).values(), default="")
    replaced = [name for name, day in intraday.items() if day <= last_day]
    outline.doubts.append(
        "Remove each intraday table from the input when its daily one comes, or that day counts twice."
    )
    if replaced:
        _leave_out(outline, replaced, roles)
    return table.filter(~source.map(replaced.__contains__, bool))


def _days(source: Names, pattern: str) -> dict[str, str]:
    """The date of each file or table whose name has `pattern`."""
    return {name: found[1] for name in sorted(source.counts()) if (found := re.search(pattern, name))}


def _amounts_share_times(roles: Roles, daily: Bools) -> bool:
    """Whether the `daily` rows have amounts that were sent in one batch. Those would pass for repeats."""
    if "value" not in roles:
        return False
    rows = daily & roles["value"].filled & roles["visitor"].filled
    keys = [roles[role].texts.codes[rows] for role in ("visitor", "timestamp", "event")]
    return len(group(*keys)[1]) < rows.sum()


def _leave_out(outline: Outline, replaced: list[str], roles: Roles) -> None:
    outline.remarks.append(f"Left out, as a daily table has replaced them: {listing(replaced)}.")
    # A row without an event or an arm is ignored.
    arms = ["variant"] if "variant" in roles else [keys["variant"] for keys in outline.experiments.values()]
    empty = dict.fromkeys(["event", *arms], "")
    if outline.tables:
        for entry in outline.tables:
            entry |= {"set": empty} if entry["table"] in replaced else {}
        return
    # A day's table is either a folder, or one or more files.
    globs = (re.sub(rf".*?([^/]*{_INTRADAY})[^/]*", r"\1*", name) for name in replaced)
    globs = dict.fromkeys(re.sub("/.*", "/**", glob) for glob in globs)
    outline.files[:0] = [{"match": glob, "set": empty} for glob in globs]
