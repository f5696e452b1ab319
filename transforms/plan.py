"""The plan: what to measure and how to test it. docs/plan.md describes each key."""

from datetime import date, datetime, time
from functools import cached_property
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    field_validator,
    model_validator,
)

from ..stats.multiplicity import Correction
from . import instants
from .errors import listing, suggestion


def _duration(value: Any) -> str:
    instants.duration(str(value))
    return value


def _text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _several(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _moment(value: Any) -> Any:
    if isinstance(value, int | float):
        raise ValueError("write a date and time, such as 2026-01-05T00:00:00Z")
    return datetime.combine(value, time()) if type(value) is date else value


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


Duration = Annotated[str, BeforeValidator(_duration)]
Name = Annotated[str, Field(min_length=1), BeforeValidator(_text)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]
Scales = Annotated[
    tuple[Annotated[float, Field(ge=1e-9, le=1e6, strict=True)], ...],
    Field(min_length=1),
    BeforeValidator(_several),
]
Moment = Annotated[datetime, BeforeValidator(_moment)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                hint = suggestion(key, cls.model_fields)
                raise ValueError(f"unknown key {key!r}.{hint or f' Use {listing(cls.model_fields, 30)}.'}")
        return data


class Input(Section):
    shape: Literal["events", "summaries"] = "events"
    cumulative: StrictBool = False
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    timestamp_format: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    missing: Annotated[tuple[str, ...], BeforeValidator(_several)] = ()
    assignments: str | None = None
    max_rejected: Annotated[float, Field(ge=0, le=1, strict=True)] = 0.05


class Columns(Section):
    """Each role's name in the log. `model_fields_set` tells which ones the plan asked for."""

    timestamp: Name = "timestamp"
    visitor: Name = "visitor"
    experiment: Name = "experiment"
    variant: Name = "variant"
    event: Name = "event"
    value: Name = "value"
    event_id: Name = "event_id"
    metric: Name = "metric"
    count: Name = "count"
    mean: Name = "mean"
    variance: Name = "variance"
    sum: Name = "sum"
    sum_squares: Name = "sum_squares"


class Metric(Section):
    type: Literal["binary", "count", "sum", "mean", "ratio"]
    event: Name | None = None
    column: Name | None = None
    numerator: "Name | Metric | None" = None
    denominator: "Name | Metric | None" = None
    conversion_window: Duration | None = None
    prior_sd: Scales | None = None
    horizon: Annotated[int, Field(ge=2, strict=True)] | None = None
    cap: Annotated[float, Field(allow_inf_nan=False, strict=True)] | None = None
    cuped: Duration | None = None
    covariate: Name | None = None
    direction: Literal["up", "down"] = "up"
    role: Literal["goal", "guardrail", "monitor"] = "goal"
    margin: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        is_ratio = self.type == "ratio"
        parts = [self.numerator, self.denominator]
        for wrong, cure in [
            (self.event and self.column, "give `event` or `column`, not both"),
            (self.event and self.type == "mean", 'a metric from events has type "binary", "count" or "sum"'),
            (self.column and self.type in ("count", "sum"), 'a column metric has type "binary" or "mean"'),
            (is_ratio and not all(parts), "a ratio needs `numerator` and `denominator`"),
            (not is_ratio and any(parts), '`numerator` and `denominator` need type = "ratio"'),
            (
                is_ratio and (self.event or self.column or self.cap is not None),
                "put `event`, `column` and `cap` on a ratio's numerator or denominator",
            ),
            (is_ratio and (self.cuped or self.covariate), "a ratio cannot use `cuped` or `covariate`"),
            (self.cuped and self.covariate, "give `cuped` or `covariate`, not both"),
            (self.cuped and self.column, "`cuped` needs an event metric; for a column use `covariate`"),
            (self.column and self.conversion_window, "a column has no `conversion_window`; remove it"),
            (self.cap is not None and self.type == "binary", "a binary metric needs no `cap`; remove it"),
            (self.role == "guardrail" and not self.margin, "a guardrail needs a `margin`, such as 0.02"),
            (self.role != "guardrail" and self.margin, '`margin` needs role = "guardrail"'),
        ]:
            if wrong:
                raise ValueError(cure)
        return self


class Experiment(Section):
    control: Name | None = None
    family: Name = "all"
    metrics: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    start: Moment | None = None
    end: Moment | None = None
    split: dict[str, Positive] | None = None

    @field_validator("split")
    @classmethod
    def _whole(cls, split: dict[str, float] | None) -> dict[str, float] | None:
        if split is not None and len(split) < 2:
            raise ValueError("name every arm, such as { control = 0.5, treatment = 0.5 }")
        return split


_UNDECLARED = Experiment()


class Plan(Section):
    metrics: Annotated[dict[Name, Metric], Field(min_length=1)]
    alpha: Annotated[float, Field(gt=0, lt=1, strict=True)] = 0.05
    window: Duration = "1h"
    conversion_window: Duration = "24h"
    lateness: Duration = "10m"
    correction: Correction = "bh"
    prior_sd: Scales = (0.003, 0.02, 0.15)
    horizon: Annotated[int, Field(ge=2, strict=True)] | None = None
    min_visitors: Annotated[int, Field(ge=0, strict=True)] = 100
    control: Name = "control"
    name: Name = "experiment"
    input: Input = Input()
    columns: Columns = Columns()
    experiments: dict[Name, Experiment] = {}

    @cached_property
    def window_length(self) -> int:
        return instants.duration(self.window)

    @property
    def summaries(self) -> bool:
        return self.input.shape == "summaries"

    def experiment(self, name: str) -> Experiment:
        return self.experiments.get(name, _UNDECLARED)

    def control_of(self, experiment: str) -> str:
        return self.experiment(experiment).control or self.control

    def metrics_of(self, experiment: str) -> tuple[str, ...]:
        return self.experiment(experiment).metrics or tuple(self.metrics)

    def span(self, experiment: str) -> tuple[int, int]:
        """The experiment takes exposures in [start, end)."""
        start, end = self.experiment(experiment).start, self.experiment(experiment).end
        return (
            self.instant(start) if start else instants.BEGINNING,
            self.instant(end) if end else instants.FOREVER,
        )

    def instant(self, moment: datetime) -> int:
        """A time without an offset is in the plan's time zone."""
        zone = moment.tzinfo or ZoneInfo(self.input.timezone)
        return instants.from_datetime(moment.replace(tzinfo=zone))

    def scales(self, metric: str) -> tuple[float, ...]:
        """The scales of the metric's mixing density."""
        prior = self.metrics[metric].prior_sd or self.prior_sd
        if horizon := self.metrics[metric].horizon or self.horizon:
            from ..stats.mixing import optimal_variance  # SciPy is slow to import, and `show` reads plans

            return (
                float(optimal_variance(prior[0] ** 2, horizon=horizon, alpha=self.alpha, variance=2)) ** 0.5,
            )
        return prior

    def parts(self, metric: str) -> list[Metric]:
        """What is measured for each visitor: the metric itself, or a ratio's two parts.

        An event part comes with its conversion window filled in.
        """
        whole = self.metrics[metric]
        named = [part for part in (whole.numerator, whole.denominator) if part] or [whole]
        parts = [self.metrics[part] if isinstance(part, str) else part for part in named]
        return [
            part.model_copy(update={"conversion_window": window or self.conversion_window})
            if part.event
            else part
            for part in parts
            for window in [whole.conversion_window or part.conversion_window]
        ]

    def delay(self, metric: str) -> int:
        """How long after exposure a visitor is counted."""
        return max(instants.duration(part.conversion_window or "0s") for part in self.parts(metric))

    @cached_property
    def measured(self) -> list[Metric]:
        return [part for name in self.metrics for part in self.parts(name)]

    @cached_property
    def value_columns(self) -> list[str]:
        """The log's columns that metrics read from exposure rows, covariates included."""
        names = [part.column for part in self.measured] + [part.covariate for part in self.measured]
        return sorted({name for name in names if name})

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.window_length < instants.SECOND or self.window_length % 1000:
            raise ValueError('window: use whole milliseconds and at least "1s"')
        if self.input.cumulative and not self.summaries:
            raise ValueError('input.cumulative: this needs shape = "summaries"')
        if self.input.assignments and self.summaries:
            raise ValueError('input.assignments: this needs shape = "events"')
        for name, metric in self.metrics.items():
            self._check_metric(name, metric)
        for name in self.experiments:
            self._check_experiment(name)
        return self

    def _check_metric(self, name: str, metric: Metric) -> None:
        for part in (metric.numerator, metric.denominator):
            if isinstance(part, str) and part not in self.metrics:
                raise ValueError(f"metrics.{name}: no metric is named {part!r}.{self._metric_hint(part)}")
        if (metric.horizon or self.horizon) and len(metric.prior_sd or self.prior_sd) != 1:
            raise ValueError(f"metrics.{name}: `horizon` needs a single `prior_sd`, such as prior_sd = 0.02")
        if self.summaries:
            if metric.type == "ratio" or metric.cuped or metric.covariate or metric.cap is not None:
                raise ValueError(f"metrics.{name}: ratios, CUPED and caps need events, not summaries")
            if metric.event or metric.column or metric.conversion_window:
                raise ValueError(
                    f"metrics.{name}: summaries have no `event`, `column` or `conversion_window`"
                )
            return
        for part in self.parts(name):
            if part.type == "ratio":
                raise ValueError(f"metrics.{name}: a ratio's part cannot be a ratio; name a plain metric")
            if not (part.event or part.column):
                raise ValueError(f'metrics.{name}: say what to measure, with event = "..." or column = "..."')

    def _check_experiment(self, name: str) -> None:
        for metric in self.metrics_of(name):
            if metric not in self.metrics:
                raise ValueError(
                    f"experiments.{name}: no metric is named {metric!r}.{self._metric_hint(metric)}"
                )
        start, end = self.span(name)
        if start >= end:
            raise ValueError(f"experiments.{name}: `end` must be after `start`")
        split, control = self.experiment(name).split, self.control_of(name)
        if split and control not in split:
            raise ValueError(
                f"experiments.{name}: `split` lacks the control {control!r}; add it or set `control`"
            )

    def _metric_hint(self, name: str) -> str:
        return suggestion(name, self.metrics) or f" The metrics are {listing(self.metrics)}."
