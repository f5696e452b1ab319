"""A filter as the plan writes it: a table of `column = condition`, all of which must hold."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import BeforeValidator

from ..errors import listing

COMPARISONS = ("above", "at_least", "below", "at_most")
OPERATORS = ("not", *COMPARISONS, "contains", "starts_with", "empty")


def _conditions(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads a dotted name without quotes as nested tables, which are joined again here."""
    for key, condition in table.items():
        column = f"{prefix}{key}"
        if isinstance(condition, dict) and condition and not condition.keys() & OPERATORS:
            yield from _conditions(condition, f"{column}.")
        else:
            _check(column, condition)
            yield column, condition


def _check(column: str, condition: Any) -> None:
    if not isinstance(condition, dict):
        _check_values(column, condition)
        return
    if not condition or condition.keys() - OPERATORS:
        raise ValueError(f"{column!r}: a condition's keys are {listing(OPERATORS)}")
    for operator, operand in condition.items():
        if operator == "not":
            _check_values(column, operand)
        elif operator == "empty" and not isinstance(operand, bool):
            raise ValueError(f"{column!r}: `empty` takes true or false")
        elif operator in COMPARISONS and not _is_number(operand):
            raise ValueError(f"{column!r}: `{operator}` takes a number, without quotes")
        elif operator in ("contains", "starts_with") and not (isinstance(operand, str) and operand):
            raise ValueError(f"{column!r}: `{operator}` takes a text in quotes")


def _check_values(column: str, values: Any) -> None:
    values = values if isinstance(values, list | tuple) else [values]
    if not values or not all(isinstance(value, str | bool) or _is_number(value) for value in values):
        raise ValueError(f"{column!r}: compare it with a text, a number, true or false, or a list of them")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _filter(table: Any) -> dict[str, Any]:
    if not isinstance(table, dict) or not table:
        raise ValueError('write a filter as a table, such as { country = "US" }')
    return dict(_conditions(table))


Filter = Annotated[dict[str, Any], BeforeValidator(_filter)]
