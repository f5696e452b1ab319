"""How far a step counts, and which of its windows it closes for good."""

from dataclasses import dataclass, replace
from typing import Any, Self

from ..check.events import AHEAD, Checked
from ..check.span import Span
from ..plan import Plan
from ..tables.columns import numbers
from ..tables.instants import BEGINNING, FOREVER, TIMELESS, window_start

END_OF_TIME = 9_223_371_950_454_775  # the last millisecond of Beam's global window


@dataclass(frozen=True)
class Cutoff:
    """Count everyone if `complete`, else up to `until`, else up to the log's latest time.

    A scheduled run begins at `closed`, and leaves open the windows within `lateness` of its end.
    """

    complete: bool = False
    until: int | None = None
    closed: int | None = None
    lateness: int = 0
    earlier: dict[str, Any] | None = None  # the span of the earlier runs' rows

    def mark(self, latest: int) -> "Mark":
        if self.complete or latest == TIMELESS:
            return Mark(FOREVER, latest=latest)
        until = latest if self.until is None else self.until
        return Mark(until + 1, latest=latest, as_of=until)

    def unsettled(self) -> "Mark":
        """For a reader that sees only a part of the log."""
        return Mark(BEGINNING, cutoff=self)

    def settle(self, span: Span, plan: Plan) -> "Mark":
        span = replace(Span(**self.earlier or {}), reached=BEGINNING) + span
        latest, _ = span.end()
        mark = replace(self.mark(latest), rejects_ahead=span.rejects_ahead)
        if self.closed is None:
            return mark
        reached = min(min(latest, span.reached) - self.lateness, mark.through)
        closed = max(self.closed, window_start(reached, plan.window_length))
        as_of = None if mark.as_of is None else max(mark.as_of, closed - 1)
        return replace(mark, through=max(mark.through, closed), closed=closed, as_of=as_of)


@dataclass(frozen=True)
class Mark:
    """The promise that a sender has sent all of a step's rows.

    Visitors are counted up to `through`, exclusive. Windows that end after `closed` are provisional:
    they are published but not saved, and the next step redoes them. A mark with a `cutoff` is yet to
    be settled, by the first stage that has heard from every reader.
    """

    through: int
    at: int = END_OF_TIME  # Beam's time for the step's timers, in milliseconds
    closed: int = FOREVER
    latest: int = BEGINNING  # the latest event time read, strays aside
    position: str = ""  # how far a live source has read
    rejects_ahead: bool = False
    cutoff: Cutoff | None = None
    as_of: int | None = None  # the time of the step's early look, if it takes one

    def join(self, other: Self) -> Self:
        return max(self, other, key=lambda mark: (mark.through, mark.position))

    @property
    def is_last(self) -> bool:
        return self.at == END_OF_TIME


def span_of(checked: Checked, plan: Plan) -> Span:
    time = numbers(checked.rows, "time")
    if AHEAD in checked.rows.column_names:
        ahead = numbers(checked.rows, AHEAD, False)
        time, later = time[~ahead], time[ahead]
    else:
        later = time[:0]
    # A table of assignments has no times either, but says nothing about the log's.
    return Span.of(time[time != TIMELESS] if plan.input.assignments else time, later)
