"""The kinds of value that a plan's keys take, and the base of its sections."""

from datetime import date, datetime, time
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from ..errors import listing, suggestion
from ..tables import instants

FORM = "form:"  # begins the tag of each form of a key that has several; messages leave it out
TO_THE_END = "end"  # the conversion window that lasts as long as the experiment


def _offset(value: Any) -> str:
    instants.duration(str(value))
    return value


def _duration(value: Any) -> str:
    if instants.duration(str(value)) < 0:
        raise ValueError(f"{value!r} is negative; leave out the sign")
    return value


def _conversion_window(value: Any) -> str:
    return value if value == TO_THE_END else _duration(value)


def _text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def several(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _date_time(value: Any) -> Any:
    if isinstance(value, int | float):
        raise ValueError("write a date and time, such as 2026-01-05T00:00:00Z")
    return datetime.combine(value, time()) if type(value) is date else value


def _one_or_more(value: Any) -> str:
    return FORM + ("list" if isinstance(value, list | tuple) else "name")


Duration = Annotated[str, BeforeValidator(_duration)]
Offset = Annotated[str, BeforeValidator(_offset)]
ConversionWindow = Annotated[str, BeforeValidator(_conversion_window)]
Name = Annotated[str, Field(min_length=1), BeforeValidator(_text)]
Names = Annotated[tuple[Name, ...], Field(min_length=1), BeforeValidator(several)]
Events = Annotated[
    Annotated[Name, Tag(FORM + "name")] | Annotated[Names, Tag(FORM + "list")], Discriminator(_one_or_more)
]
Number = Annotated[float, Field(allow_inf_nan=False, strict=True)]
Visitors = Annotated[int, Field(ge=2, strict=True)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]
Scales = Annotated[
    tuple[Annotated[float, Field(ge=1e-9, le=1e6, strict=True)], ...],
    Field(min_length=1),
    BeforeValidator(several),
]
DateTime = Annotated[datetime, BeforeValidator(_date_time)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", serialize_by_alias=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                hint = suggestion(str(key), known)
                raise ValueError(f"unknown key {key!r}.{hint or f' Use {listing(known, 30)}.'}")
        return data
