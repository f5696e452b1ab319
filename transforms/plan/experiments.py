"""`[experiments.NAME]`: an experiment's arms, span, split, size and segments."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from ..keys.fields import FORM, DateTime, Name, Names, Positive, Section, Visitors, several
from ..keys.filters import Filter


def _every_arm(shares: dict[str, float]) -> dict[str, float]:
    if len(shares) < 2:
        raise ValueError("name every arm, such as { control = 0.5, treatment = 0.5 }")
    return shares


def _some_arm(shares: dict[str, float]) -> dict[str, float]:
    if not any(shares.values()):
        raise ValueError("give some arm a share, such as { control = 0.5, treatment = 0.5 }")
    return shares


class Phase(Section):
    start: Annotated[DateTime, Field(alias="from")]
    shares: Annotated[
        dict[str, Annotated[float, Field(ge=0, allow_inf_nan=False, strict=True)]], AfterValidator(_some_arm)
    ]


def _form(value: Any) -> str:
    if isinstance(value, dict):
        return FORM + "table"
    return FORM + ("list" if isinstance(value, list | tuple) else "word")


Split = Annotated[
    Annotated[dict[str, Positive], AfterValidator(_every_arm), Tag(FORM + "table")]
    | Annotated[tuple[Phase, ...], Field(min_length=1), Tag(FORM + "list")]
    | Annotated[Literal["changing"], Tag(FORM + "word")],
    Discriminator(_form),
]
Segments = Annotated[
    Annotated[dict[Name, Names], Tag(FORM + "table")] | Annotated[tuple[Name, ...], Tag(FORM + "list")],
    Discriminator(_form),
    BeforeValidator(lambda value: value if isinstance(value, dict) else several(value)),
]


def changes(split: Split | None) -> bool:
    """Whether the split is declared to change, so that only visitors of one window are compared."""
    return isinstance(split, str | tuple)


def shares(split: Split | None, phase: int | None = None) -> dict[str, float]:
    """The shares of a constant split, or of a `phase`, adding up to 1. Empty where none are declared."""
    weights = split if isinstance(split, dict) and phase is None else {}
    if isinstance(split, tuple) and phase is not None and phase < len(split):
        weights = split[phase].shares
    total = sum(weights.values())
    return {arm: weight / total for arm, weight in weights.items()}


class Experiment(Section):
    control: Name | None = None
    family: Name = "all"
    metrics: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    start: DateTime | None = None
    end: DateTime | None = None
    variant: Name | None = None
    exposure: Filter | None = None
    split: Split | None = None
    planned_visitors: Visitors | None = None
    segments: Segments | None = None
    interactions: Names | None = None
