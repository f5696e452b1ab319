"""Time inside the job: whole microseconds since the Unix epoch."""

import re
from datetime import UTC, datetime, timedelta
from typing import TypeVar

from ...stats.arrays import Ints

SECOND = 1_000_000
DAY = 86_400 * SECOND
BEGINNING = -(2**62)
TIMELESS = -(2**61)  # the time of every row of a log that has no timestamps
YEAR_ONE = -62_135_596_800 * SECOND  # no real time is earlier
FOREVER = 2**62

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS = {"s": SECOND, "m": 60 * SECOND, "h": 3600 * SECOND, "d": DAY}

Time = TypeVar("Time", int, Ints)


def duration(text: str) -> int:
    """The length of a duration such as `90m`, or `-10s`."""
    match = re.fullmatch(r"(-?\d+(?:\.\d+)?) ?([smhd])", text.strip())
    if not match:
        raise ValueError(f'{text!r} is not a duration; write a number and s, m, h or d, such as "24h"')
    length = round(float(match[1]) * _UNITS[match[2]])
    if abs(length) > 36_500 * DAY:
        raise ValueError(f"{text!r} is over 100 years; use a shorter duration")
    return length


def from_datetime(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1)


def iso(instant: int) -> str | None:
    """RFC 3339 in UTC, or None for the markers that are no real time."""
    if not YEAR_ONE <= instant <= from_datetime(datetime.max.replace(tzinfo=UTC)):
        return None
    return (_EPOCH + timedelta(microseconds=instant)).isoformat().replace("+00:00", "Z")


def window_start(time: Time, window: int) -> Time:
    return time // window * window


def window_end(time: Time, window: int) -> Time:
    return (time // window + 1) * window
