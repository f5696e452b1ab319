"""Tells a column of times that cannot be read from one that holds no times."""

import re

from ....transforms.errors import UserError
from .columns import Column

_SURE_NAME = (
    r".*(timestamp|tstamp|datetime)|(event)?ts|eventtime|(event)?date|(created|sent|received|occurred)at"
)
_LIKELY_NAME = r"(?i)(.*[\W_])?(time|date|day|dt|ts|at|on|when)|.*[a-z](?-i:Time|Date|At)"
_DAY = r"(0?[1-9]|[12]\d|3[01])"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?i:r?uary|ch|il|e|y|ust|t?ember|ober)?"
_CLOCK = r"\d[:h]\d\d"
_DURATION = r"^\d+:\d\d(:\d\d)?(\.\d+)?$"
# What is a date, whatever the column's name.
_DATES = (
    rf"^{_DAY}[-/]{_DAY}[-/](20)?\d\d(\D|$)",
    rf"^20\d\d\D{{1,2}}{_DAY}\D{{1,2}}{_DAY}(\D|$)",
    r"^20[0-3]\d[01]\d[0-3]\d[T _-]?[0-2]\d[0-5]\d(:?[0-5]\d)?Z?$",
    rf"^(?=.*(\b20\d\d\b|\d[-/.]\d+[-/.]\d))(?=.*{_CLOCK})",
    rf"(^|\W)(\d\d?\W?{_MONTH}\W?|{_MONTH}\W\d\d?\w*\W+)\d\d",
)
_NUMBERED_DATE = r"^20\d\d[01]\d[0-3]\d$"
_SHEET_DATE = r"^4[0-9]{4}(\.\d+)?$"  # days since 1900


def is_unread_time(column: Column, *, has_events: bool = True) -> bool:
    """Whether its name or its values say that it holds the rows' times, which cannot be read.

    In a table without events, a column `time` may as well hold words such as "evening".
    """
    if column.holds_times or column.filled.mean() < 0.5 or column.has_word(r"birth\w*|born|dob"):
        return False
    if re.fullmatch(_SURE_NAME, column.key):
        return True
    if not column.unread_times or column.is_address:
        return False
    if column.mostly_matches("|".join(_DATES)):
        return True
    if not re.fullmatch(_LIKELY_NAME, column.name):
        return False
    is_bare = column.key in ("time", "dt", "when")
    if column.numbers is not None:
        may_be_sheet = is_bare or column.has_word("date|day|at")
        return column.mostly_matches(_NUMBERED_DATE) or (may_be_sheet and column.mostly_matches(_SHEET_DATE))
    if is_bare:
        return has_events or column.mostly_matches(r"\d")
    return column.mostly_matches(rf"(\d\D*){{4}}|{_MONTH}\W*\d") and not column.mostly_matches(_DURATION)


def unreadable(column: Column, source: str) -> UserError:
    """The error for such a column. Without its times, outcomes from before the exposure would count."""
    cell = next(iter(column.unread_times or column.counts))
    return UserError(
        f"{source}: the column {column.name!r} seems to hold the times, but {cell[:80]!r} cannot be read as "
        "one. Give their form, such as --timestamp-format '%d-%m-%y %H:%M', or export them as ISO 8601."
    )
