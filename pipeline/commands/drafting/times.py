"""Tells a column of times that cannot be read from one that holds no times."""

import re

from ....transforms.errors import UserError
from .columns import Column

_SURE_NAME = (
    r".*(timestamp|tstamp|datetime)|(event)?ts|eventtime|(event)?date|(created|sent|received|occurred)at"
)
_LIKELY_WORD = "time|date|day|dt|ts|at|when"
_DAY = r"(0?[1-9]|[12]\d|3[01])"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_CLOCK = r"\d[:h]\d\d"
# What is a date in any column, and what is one only in a column that is named so.
_DATE = (
    rf"^({_DAY}[-/]{_DAY}[-/](20)?\d\d|20\d\d\D{{1,2}}{_DAY}\D{{1,2}}{_DAY})(\D|$)"
    rf"|^(?=.*\b20\d\d\b)(?=.*({_CLOCK}|\b{_MONTH}))|^20\d{{6}}[T _]\d{{4}}"
)
_SHORT_DATE = (
    rf"^20\d\d[01]\d[0-3]\d(\d{{4}}|\d{{6}})?$|^\d\d?\.\d\d?\.\d\d|^20\d\d-W\d|{_MONTH}\D*\d|\d\W?{_MONTH}"
)
_SHEET_DATE = r"^4[0-9]{4}(\.\d+)?$"  # days since 1900


def is_unread_time(column: Column) -> bool:
    """Whether its name or its values say that it holds the rows' times, which cannot be read."""
    if column.holds_times or column.filled.mean() < 0.5 or column.has_word("birth\\w*|dob"):
        return False
    if re.fullmatch(_SURE_NAME, column.key):
        return True
    if not column.unread_times or column.is_address:
        return False
    if column.key in ("time", "day", "dt", "when") and column.mostly_matches(f"{_CLOCK}|{_SHEET_DATE}"):
        return True
    is_named = column.has_word(_LIKELY_WORD)
    return column.mostly_matches(f"{_DATE}|{_SHORT_DATE}" if is_named else _DATE)


def unreadable(column: Column, source: str) -> UserError:
    """The error for such a column. Without its times, outcomes from before the exposure would count."""
    cell = next(iter(column.unread_times or column.counts))
    return UserError(
        f"{source}: the column {column.name!r} seems to hold the times, but {cell[:80]!r} cannot be read as "
        "one. Give their form, such as --timestamp-format '%d-%m-%y %H:%M', or export them as ISO 8601."
    )
