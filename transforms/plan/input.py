"""`[input]` and `[columns]`: what the log looks like, and which of its rows count."""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool

from ..keys.fields import Name, Section, several
from ..keys.filters import Filter
from .files import FileRule, TableRule


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'{name!r} is not a time zone; use a name such as "Europe/Paris"') from None
    return name


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise ValueError(f'{name!r} is not an encoding; use a name such as "cp1250"') from None
    return name


class Input(Section):
    shape: Literal["events", "summaries"] = "events"
    cumulative: StrictBool = False
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    timestamp_format: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    missing: Annotated[tuple[str, ...], BeforeValidator(several)] = ()
    assignments: str | None = None
    max_rejected: Annotated[float, Field(ge=0, le=1, strict=True)] = 0.05
    where: Filter | None = None
    exposure: Filter | None = None
    merge_logins: StrictBool = False
    once_per: dict[Name, Name] = {}
    ignore_unidentified: StrictBool = False
    files: Annotated[tuple[FileRule, ...], BeforeValidator(several)] = ()
    tables: Annotated[tuple[TableRule, ...], BeforeValidator(several)] = ()


class Columns(Section):
    """Each role's name in the log. `model_fields_set` tells which ones the plan asked for."""

    timestamp: Name = "timestamp"
    visitor: Name = "visitor"
    experiment: Name = "experiment"
    variant: Name = "variant"
    event: Name = "event"
    value: Name = "value"
    event_id: Name = "event_id"
    alias: Name | None = None
    cluster: Name | None = None
    metric: Name = "metric"
    count: Name = "count"
    mean: Name = "mean"
    variance: Name = "variance"
    sum: Name = "sum"
    sum_squares: Name = "sum_squares"
