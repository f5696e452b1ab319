"""What every kind of metric provides. A kind's fields are its own keys in the plan."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from ...stats import estimates
from ...stats.adjustment import adjusted
from ...stats.arrays import Bools, Floats
from ...stats.moments import Moments
from ..keys.fields import Events, Section
from ..keys.filters import Filter

if TYPE_CHECKING:
    from .buckets import Buckets
    from .outcomes import Outcomes
    from .variables import Measure

PART = "Name | Metric | None"  # the form of a key that holds another metric; plan/metrics.py resolves it
Part = Annotated[Any, PART]


class Kind(Section):
    """The defaults suit a metric that is the mean of one value for each visitor."""

    reads: ClassVar[Literal["amounts", "ids"] | None] = None  # what it takes from an outcome's `value`
    from_summaries: ClassVar[bool] = False  # whether a row of summaries can stand for it
    direction: ClassVar[str] = "up"  # the default
    has_early_look: ClassVar[bool] = True
    takes_covariates: ClassVar[bool] = True
    measures_time: ClassVar[bool] = (
        False  # it then needs timestamps, and a conversion window that is not "end"
    )
    misplaced: ClassVar[str] = "change the type, or remove it"  # the cure for a key of another kind

    def mistakes(self) -> Iterator[str]:
        """Gives the cure for each mistake in the kind's keys."""
        return iter(())

    @property
    def parts(self) -> tuple[Any, ...]:
        """The metrics that it is made of, each a name or an inline table."""
        return ()

    @property
    def events(self) -> tuple[str, ...]:
        """Every event that it reads."""
        return ()

    @property
    def limit(self) -> float | None:
        """The largest value that a visitor can have."""
        return None

    @property
    def is_rate(self) -> bool:
        """Whether each visitor's value is 0 or 1."""
        return False

    @property
    def buckets(self) -> "Buckets | None":
        """Its summary, if that is not just the moments of its parts."""
        return None

    def estimate(self, control: Moments, variant: Moments, *, cuped: bool) -> estimates.Estimate:
        """The effect, from moments of the parts and then of any covariates. With `cuped` there is one."""
        if cuped:
            return estimates.cuped(control, variant)
        return adjusted(control, variant) if control.variables > 1 else estimates.plain(control, variant)

    def is_ready(self, arm: Moments, min_visitors: int) -> Bools:
        """Whether the arm has enough data for a test."""
        return arm.n >= max(min_visitors, 2)


class FromEvents(Kind):
    """A kind that keeps a running figure of each pending visitor's outcomes."""

    figure: ClassVar[str]  # names the figure in saved state; kinds that share a name share the figure
    initial: ClassVar[float] = 0.0  # the figure before any outcome
    lists_values: ClassVar[bool] = False  # whether it keeps each `value`, for its buckets

    where: Filter | None = None

    @property
    def signature(self) -> tuple[Any, ...]:
        """Its own keys that change the figure, for the figure's name in saved state."""
        return (), ()

    def update(self, so_far: Floats, outcomes: "Outcomes", measure: "Measure") -> Floats:
        """Adds the outcomes, which are later than all before, to each visitor's figure."""
        raise NotImplementedError

    def finish(self, figure: Floats, measure: "Measure") -> Floats:
        """Each visitor's value, from their figure."""
        return figure


class OfEvent(FromEvents):
    """A kind that reads one event, or any of several."""

    event: Events | None = None

    @property
    def events(self) -> tuple[str, ...]:
        return listed(self.event)


def listed(names: str | tuple[str, ...] | None) -> tuple[str, ...]:
    """The distinct names in a key that takes one or several."""
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names or ()))
