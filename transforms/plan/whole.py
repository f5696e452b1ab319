"""The whole plan, and what it says of each experiment and metric."""

from collections.abc import Mapping
from datetime import datetime
from functools import cache, cached_property
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from ...stats.multiplicity import Correction
from ..keys.fields import ConversionWindow, Duration, Name, Scales, Section, Visitors
from ..metrics.measurement import Measurement
from ..metrics.variables import Measure, Variable
from ..tables import instants
from .adjust import Adjust
from .consistency import check_consistency
from .experiments import Experiment, Segments, Split
from .input import Columns, Input
from .measurements import measurement, shared_covariates
from .metrics import Metric

EVENT_ROLES = (
    "timestamp",
    "visitor",
    "experiment",
    "variant",
    "event",
    "value",
    "event_id",
    "alias",
    "cluster",
)
SUMMARY_NUMBERS = ("count", "mean", "variance", "sum", "sum_squares")
SUMMARY_ROLES = ("timestamp", "experiment", "variant", "metric", *SUMMARY_NUMBERS)
_UNDECLARED = Experiment()


class Plan(Section):
    """A checked plan, with an attribute for each key that docs/plan.md describes.

    `peekproof.pipeline.load_plan` makes one from a TOML file or a dict, and words any mistake.
    """

    metrics: Annotated[dict[Name, Metric], Field(min_length=1)]
    alpha: Annotated[float, Field(gt=0, lt=1, strict=True)] = 0.05
    window: Duration = "1h"
    conversion_window: ConversionWindow = "24h"
    lateness: Duration = "10m"
    correction: Correction = "bh"
    prior_sd: Scales = (0.003, 0.02, 0.15)
    horizon: Visitors | None = None
    planned_visitors: Visitors | None = None
    split: Literal["changing"] | None = None
    segments: Segments | None = None
    min_visitors: Annotated[int, Field(ge=0, strict=True)] = 100
    control: Name = "control"
    name: Name = "experiment"
    adjust: Adjust | None = None
    input: Input = Input()
    columns: Columns = Columns()
    experiments: dict[Name, Experiment] = {}

    @cached_property
    def window_length(self) -> int:
        return instants.duration(self.window)

    @property
    def summaries(self) -> bool:
        return self.input.shape == "summaries"

    def roles(self) -> dict[str, str]:
        """The log's name for each role. A role whose default was given to another gets a name in brackets."""
        roles = SUMMARY_ROLES if self.summaries else EVENT_ROLES
        names = {role: name for role in roles if (name := getattr(self.columns, role))}
        given = self.columns.model_fields_set & names.keys()
        arms = [experiment.variant for experiment in self.experiments.values() if experiment.variant]
        taken = {name.casefold() for name in (*map(names.__getitem__, given), *arms)}
        return {
            role: f"({role})" if role not in given and name in taken else name for role, name in names.items()
        }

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

    def end_of(self, experiment: str) -> int:
        return self.span(experiment)[1]

    def split_of(self, experiment: str) -> Split | None:
        """Constant shares by arm, phases, "changing", or None if nothing is declared."""
        return self.experiment(experiment).split or self.split

    def planned_of(self, experiment: str) -> int | None:
        return self.experiment(experiment).planned_visitors or self.planned_visitors

    def segments_of(self, experiment: str) -> dict[str, tuple[str, ...] | None]:
        """Each segment, with the levels that are told apart; None for all of them. `by_age` is apart."""
        own = self.experiment(experiment).segments
        segments = self.segments if own is None else own
        columns = dict(segments) if isinstance(segments, dict) else dict.fromkeys(segments or ())
        return columns | dict.fromkeys(map(interaction, self.experiment(experiment).interactions or ()))

    @cached_property
    def segment_columns(self) -> list[str]:
        """The log's columns that are segments."""
        own = (name for experiment in self.experiments.values() for name in experiment.segments or ())
        return sorted({*(self.segments or ()), *own})

    @cached_property
    def text_columns(self) -> list[str]:
        """The log's columns that are read as text from exposure rows: segments and categories."""
        return sorted({*self.segment_columns, *(self.adjust.categories if self.adjust else ())})

    @cached_property
    def interactions(self) -> list[str]:
        """The experiments whose arms are a segment of another."""
        return sorted(
            {name for experiment in self.experiments.values() for name in experiment.interactions or ()}
        )

    @property
    def carried_segments(self) -> list[str]:
        """The segments whose level each visitor carries: the log's columns, then the interactions."""
        return [*self.segment_columns, *map(interaction, self.interactions)]

    @property
    def has_segments(self) -> bool:
        """Whether there are rows by segment and level."""
        return bool(
            self.segment_columns or self.interactions or any(it.by_age for it in self.metrics.values())
        )

    def instant(self, moment: datetime) -> int:
        """A time without an offset is in the plan's time zone."""
        zone = moment.tzinfo or ZoneInfo(self.input.timezone)
        return instants.from_datetime(moment.replace(tzinfo=zone))

    def scales(self, metric: str) -> tuple[float, ...]:
        """The scales of the metric's mixing density."""
        prior = self.metrics[metric].prior_sd or self.prior_sd
        horizon = self.metrics[metric].horizon or self.horizon
        return (_optimal_scale(prior[0], horizon, self.alpha),) if horizon else prior

    def parts(self, metric: str) -> list[Metric]:
        """What is measured for each visitor: the metric itself, or those that it is made of.

        An event part comes with its span of time filled in.
        """
        whole = self.metrics[metric]
        parts = []
        for named in whole.kind.parts or [whole]:
            part = self.metrics[named] if isinstance(named, str) else named
            window = whole.conversion_window or part.conversion_window or self.conversion_window
            span = {"conversion_window": window, "after": whole.after or part.after}
            parts.append(part.model_copy(update=span) if part.events else part)
        return parts

    def start_of(self, metric: str) -> int:
        """The metric counts the visitors first exposed from then on."""
        starts = [part.start for part in (self.metrics[metric], *self.parts(metric)) if part.start]
        return max(map(self.instant, starts), default=instants.BEGINNING)

    def delay(self, metric: str) -> int:
        """How long after exposure a visitor is counted. With "end" it is 0, and they wait for that too."""
        return self.measurements[metric].wait.delay

    def look_back(self, metric: str) -> int:
        """How long before exposure the metric reads events."""
        measurement = self.measurements[metric]
        return max([0, *(-measure.start for measure in measurement.measures + measurement.measures_before)])

    @cached_property
    def measurements(self) -> dict[str, Measurement]:
        return {name: measurement(self, name) for name in self.metrics}

    @cached_property
    def covariates(self) -> dict[str, Variable]:
        """Those of [adjust]."""
        return shared_covariates(self)

    @cached_property
    def early_metrics(self) -> list[str]:
        """The metrics that get an early look."""
        if self.columns.cluster:
            return []
        return [name for name, it in self.measurements.items() if it.measures and it.kind.has_early_look]

    @cached_property
    def measures(self) -> list[Measure]:
        """The running figures that the metrics need of the outcomes after exposure."""
        every = (each for whole in self.measurements.values() for each in (whole, *whole.periods.values()))
        return list({it.column: it for each in every for it in each.measures}.values())

    @cached_property
    def measures_before(self) -> list[Measure]:
        """The figures that covariates need of the outcomes before exposure."""
        return list(
            {it.column: it for each in self.measurements.values() for it in each.measures_before}.values()
        )

    @cached_property
    def measured(self) -> list[Metric]:
        return [part for name in self.metrics for part in self.parts(name)]

    @cached_property
    def measured_events(self) -> list[str]:
        return sorted({event for part in self.measured for event in part.events})

    @cached_property
    def value_columns(self) -> list[str]:
        """The log's columns that metrics read from exposure rows, covariates included."""
        names = [part.column for part in self.measured] + [part.covariate for part in self.measured]
        names += [metric.covariate for metric in self.metrics.values()]
        names += (self.adjust and self.adjust.numbers) or ()
        return sorted({name for name in names if name})

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy, without the cached properties, which `update` may have made stale."""
        copy = super().model_copy(update=update, deep=deep)
        for name in vars(copy).keys() - Plan.model_fields.keys():
            del vars(copy)[name]
        return copy

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_consistency(self)
        return self


def interaction(experiment: str) -> str:
    """The segment whose levels are the arms of that experiment."""
    return f"({experiment})"


@cache
def _optimal_scale(prior: float, horizon: int, alpha: float) -> float:
    from ...stats.mixing import optimal_variance  # SciPy is slow to import, and `show` reads plans

    return float(optimal_variance(prior**2, horizon=horizon, alpha=alpha, variance=2)) ** 0.5
