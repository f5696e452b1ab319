"""The words that databases and data frames write for an empty cell."""

from collections.abc import Iterator
from typing import Any

from ..plan import Plan

CERTAIN = ("NULL", r"\N", r"\\N")  # empty in every column; the last is Snowflake's
LIKELY = ("null", "None", "NA", "N/A", "n/a", "NaN")  # these could be the name of an arm or a visitor


def unused_by(plan: Plan) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """`CERTAIN` and `LIKELY`, without the words that the plan uses as names."""
    used = set(_texts(plan.model_dump(exclude_unset=True)))
    return tuple(word for word in CERTAIN if word not in used), tuple(
        word for word in LIKELY if word not in used
    )


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from _texts([*value, *value.values()])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _texts(item)
