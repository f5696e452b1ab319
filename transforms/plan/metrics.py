"""`[metrics.NAME]`: what is measured for each visitor."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from ..keys.fields import FORM, DateTime, Duration, Name, Names, Positive, Scales, Section, Visitors
from ..keys.filters import Filter


def _one_or_more(value: Any) -> str:
    return FORM + ("list" if isinstance(value, list | tuple) else "name")


Events = Annotated[
    Annotated[Name, Tag(FORM + "name")] | Annotated[Names, Tag(FORM + "list")], Discriminator(_one_or_more)
]


def _listed(names: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names or ()))


class Metric(Section):
    type: Literal["binary", "count", "sum", "mean", "ratio", "distinct", "funnel"]
    event: Events | None = None
    steps: Names | None = None
    minus: Events | None = None
    value: Name | None = None
    where: Filter | None = None
    column: Name | None = None
    numerator: "Name | Metric | None" = None
    denominator: "Name | Metric | None" = None
    after: Duration | None = None
    conversion_window: Duration | None = None
    start: DateTime | None = None
    prior_sd: Scales | None = None
    horizon: Visitors | None = None
    cap: Annotated[float, Field(allow_inf_nan=False, strict=True)] | None = None
    cuped: Duration | None = None
    covariate: Name | None = None
    direction: Literal["up", "down"] = "up"
    role: Literal["goal", "guardrail", "monitor"] = "goal"
    margin: Positive | None = None

    @property
    def added(self) -> tuple[str, ...]:
        return _listed(self.event)

    @property
    def subtracted(self) -> tuple[str, ...]:
        return _listed(self.minus)

    @property
    def events(self) -> tuple[str, ...]:
        """Every event that it reads."""
        return _listed((*self.added, *self.subtracted, *(self.steps or ())))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for wrong, cure in (*self._source_rules(), *self._ratio_rules(), *self._setting_rules()):
            if wrong:
                raise ValueError(cure)
        return self

    def _source_rules(self) -> Iterator[tuple[Any, str]]:
        kind = self.type
        yield self.event and self.column, "give `event` or `column`, not both"
        yield self.event and kind == "mean", 'a metric from events has type "binary", "count" or "sum"'
        yield (
            self.column and kind not in ("binary", "mean", "ratio"),
            'a column metric has type "binary" or "mean"',
        )
        yield (
            kind == "funnel" and (self.event or len(self.steps or ()) < 2),
            ('a funnel takes two or more `steps`, such as ["cart", "purchase"], and no `event`'),
        )
        yield self.steps and kind != "funnel", '`steps` needs type = "funnel"'
        yield kind == "distinct" and not self.value, "say what to count the different values of, with `value`"
        yield self.value and kind not in ("sum", "distinct"), '`value` needs type = "sum" or "distinct"'
        yield self.minus and kind != "sum", '`minus` needs type = "sum"'
        yield set(self.added) & set(self.subtracted), "an event cannot be in both `event` and `minus`"
        yield self.column and (self.where or self.after), "`where` and `after` need an event metric"

    def _ratio_rules(self) -> Iterator[tuple[Any, str]]:
        is_ratio, parts = self.type == "ratio", [self.numerator, self.denominator]
        yield is_ratio and not all(parts), "a ratio needs `numerator` and `denominator`"
        yield not is_ratio and any(parts), '`numerator` and `denominator` need type = "ratio"'
        yield (
            is_ratio and (self.event or self.column or self.where or self.cap is not None),
            ("put `event`, `column`, `where` and `cap` on a ratio's numerator or denominator"),
        )
        yield is_ratio and (self.cuped or self.covariate), "a ratio cannot use `cuped` or `covariate`"

    def _setting_rules(self) -> Iterator[tuple[Any, str]]:
        yield self.cuped and self.covariate, "give `cuped` or `covariate`, not both"
        yield self.cuped and self.column, "`cuped` needs an event metric; for a column use `covariate`"
        yield self.column and self.conversion_window, "a column has no `conversion_window`; remove it"
        yield (
            self.cap is not None and self.type in ("binary", "funnel"),
            (f"a {self.type} metric needs no `cap`; remove it"),
        )
        yield self.role == "guardrail" and not self.margin, "a guardrail needs a `margin`, such as 0.02"
        yield self.role == "monitor" and self.margin, '`margin` needs role = "goal" or "guardrail"'
