"""`[metrics.NAME]`: the keys that every metric has, joined with those of each kind."""

from collections.abc import Iterator
from typing import Any, Literal, Self

from pydantic import StrictBool, create_model, model_validator

from ..errors import alternatives
from ..keys.fields import (
    ConversionWindow,
    DateTime,
    Duration,
    Name,
    Offset,
    Positive,
    Scales,
    Section,
    Visitors,
)
from ..metrics import KINDS
from ..metrics.kind import PART, Kind


def _keys_of_kinds() -> dict[str, Any]:
    """Each kind's keys, as optional fields."""
    keys: dict[str, Any] = {}
    for kind in KINDS.values():
        for key, field in kind.model_fields.items():
            form: Any = field.rebuild_annotation()
            keys[key] = (PART if PART in field.metadata else form | None, None)
    return keys


_KindKeys: Any = create_model("_KindKeys", __base__=Section, __module__=__name__, **_keys_of_kinds())
_Type: Any = Literal[tuple(KINDS)]


class Metric(_KindKeys):
    """A key of another kind is None."""

    type: _Type  # pyright: ignore[reportInvalidTypeForm]
    after: Offset | None = None
    conversion_window: ConversionWindow | None = None
    by_age: Duration | None = None
    start: DateTime | None = None
    prior_sd: Scales | None = None
    horizon: Visitors | None = None
    cuped: Duration | None = None
    covariate: Name | None = None
    adjust: StrictBool = True
    direction: Literal["up", "down"] = "up"
    role: Literal["goal", "guardrail", "monitor"] = "goal"
    margin: Positive | None = None

    @property
    def kind(self) -> Kind:
        kind = KINDS[self.type]
        return kind.model_construct(
            **{key: it for key in kind.model_fields if (it := getattr(self, key)) is not None}
        )

    @property
    def events(self) -> tuple[str, ...]:
        """Every event that it reads."""
        return self.kind.events

    @model_validator(mode="before")
    @classmethod
    def _default_direction(cls, keys: Any) -> Any:
        kind = KINDS.get(str(keys.get("type"))) if isinstance(keys, dict) else None
        return {"direction": kind.direction} | keys if kind and kind.direction != "up" else keys

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for cure in (*self._foreign_keys(), *self.kind.mistakes(), *self._mistakes()):
            raise ValueError(cure)
        return self

    def _foreign_keys(self) -> Iterator[str]:
        kind = KINDS[self.type]
        for key in _KindKeys.model_fields:
            if getattr(self, key) is not None and key not in kind.model_fields:
                types = [f'"{name}"' for name, other in KINDS.items() if key in other.model_fields]
                yield f"`{key}` needs type = {alternatives(types)}; {kind.misplaced}"

    def _mistakes(self) -> Iterator[str]:
        if self.column and (self.where or self.after):
            yield "`where` and `after` need an event metric"
        if self.column and self.conversion_window:
            yield "a column has no `conversion_window`; remove it"
        if self.cuped and self.covariate:
            yield "give `cuped` or `covariate`, not both"
        if self.cuped and self.column:
            yield "`cuped` needs an event metric; for a column use `covariate`"
        if self.role == "guardrail" and not self.margin:
            yield "a guardrail needs a `margin`, such as 0.02"
        if self.role == "monitor" and self.margin:
            yield '`margin` needs role = "goal" or "guardrail"'
