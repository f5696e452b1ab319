"""Numbers as people read them. What is undefined is a dash."""

import math
from collections.abc import Callable, Iterable, Mapping
from decimal import ROUND_CEILING, Context
from typing import Any

from ...transforms.tables.instants import DAY, SECOND

_UPWARDS = Context(prec=2, rounding=ROUND_CEILING)
_UNITS = {"d": DAY, "h": 3600 * SECOND, "m": 60 * SECOND}


def amount(value: float | None, sign: str = "") -> str:
    """At least three significant digits, and an exponent only for extremes."""
    if value is None:
        return "-"
    if value == 0:
        return "0"
    if not 1e-5 <= abs(value) < 1e12:
        return format(value, f"{sign}.2e")
    return format(value, f"{sign},.{max(0, 2 - math.floor(math.log10(abs(value))))}f")


def change(value: float | None) -> str:
    """An amount with its sign."""
    return amount(value, "+")


def percent(value: float | None) -> str:
    """A small lift keeps its digits, so that an end of an interval never reads as 0."""
    if value is None:
        return "-"
    return f"{value:+,.1%}" if 0.001 <= abs(value) < 1e6 else f"{100 * value:+.2g}%"


def share(value: float, sign: str = "") -> str:
    """A round fraction, such as a margin or the end of an axis, as a percentage."""
    return f"{100 * value:{sign},g}%"


def probability(value: float | None) -> str:
    """Rounded up, so that 0.0501 does not pass for 0.05."""
    if value is None:
        return "-"
    return "<0.0001" if value < 1e-4 else f"{float(_UPWARDS.create_decimal(repr(value))):g}"


def interval(low: float | None, high: float | None, form: Callable[[float], str] = change) -> str:
    """Both ends, each in `form`."""
    return "-" if low is None or high is None else f"{form(low)} to {form(high)}"


def effect_interval(row: Mapping[str, Any]) -> str:
    """The interval of a result row's effect."""
    return interval(row["adjusted_ci_low"], row["adjusted_ci_high"])


def lift_interval(row: Mapping[str, Any]) -> str:
    """The interval of a result row's lift."""
    return interval(row["lift_low"], row["lift_high"], percent)


def count(number: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def ordinal(number: float) -> str:
    """Such as "1st", "95th" or "99.9th"."""
    digits = f"{number:g}"
    is_regular = "." in digits or digits[-2:-1] == "1"
    return digits + ("th" if is_regular else {"1": "st", "2": "nd", "3": "rd"}.get(digits[-1], "th"))


def moment(iso: str) -> str:
    """A time in UTC, to the minute."""
    return f"{iso[:10]} {iso[11:16]} UTC"


def span(start: int, end: int) -> str:
    """Two lengths of time in the largest unit that suits both, such as "6h to 12h"."""
    whole = ((name, unit) for name, unit in _UNITS.items() if start % unit == end % unit == 0)
    name, unit = next(whole, ("s", SECOND))
    return f"{start / unit:.12g}{name} to {end / unit:.12g}{name}"


def joined(words: Iterable[str], most: int = 6) -> str:
    """Such as "a, b and c", with a count in place of those beyond `most`."""
    words = list(words)
    *first, last = words if len(words) <= most else [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return f"{', '.join(first)} and {last}" if first else last
