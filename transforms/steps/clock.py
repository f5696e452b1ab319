"""Turns a stream's watermark into the marks that close windows, so that all shards close the same ones."""

import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import apache_beam as beam
from apache_beam.coders import StrUtf8Coder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer

from ..check.span import Span
from ..plan import Plan
from ..tables.instants import BEGINNING, FOREVER, SECOND, duration, window_end, window_start
from .marks import END_OF_TIME, Cutoff, Mark
from .messages import Keyed
from .stateful import beam_time

_EARLY_PACE = 60 * SECOND


@dataclass
class _State:
    """What the clock keeps, as JSON. A step is taken at each of the `edges`, and at `look`."""

    step: int = 1
    edges: list[int] = field(default_factory=list)
    closed: int = BEGINNING
    look: int | None = None  # the time of the next early look, which closes no window
    looked: int = BEGINNING
    latest: int = BEGINNING
    span: dict[str, Any] = field(default_factory=dict)


def clock(plan: Plan, cutoff: Cutoff, announce: Callable[[tuple[int, Mark]], list[Keyed]]) -> beam.PTransform:
    """Takes each batch's span, as JSON, under one key, and announces a mark for each step.

    No window closes beyond the latest event, so a drain counts no half-observed visitor. Steps end
    only at the edges of windows that have had events, so one row from 1970 costs one step. Between
    those, the early look takes a step at the last whole minute that the events have passed.
    """
    window, lateness = plan.window_length, duration(plan.lateness)
    limit = FOREVER if cutoff.until is None else window_start(cutoff.until, window)

    def load(saved: Any) -> _State:
        return _State(**json.loads(saved.read() or "{}"))

    def due(state: _State) -> int | None:
        """The time of the next step, if the events have come that far."""
        edges = [edge for edge in state.edges[:1] if edge <= min(state.latest - lateness, limit)]
        return min(edges if state.look is None else [*edges, state.look], default=None)

    def millisecond(time: int) -> int:
        """Beam's time at which the step for `time` is taken."""
        return (time + lateness) // 1000

    def keep(state: _State, saved: Any, tick: Any) -> None:
        state.edges = sorted({edge for edge in state.edges if edge > state.closed})
        if plan.early_metrics and state.edges and due(state) is None:
            minute = window_start(min(state.latest - lateness, limit), _EARLY_PACE)
            state.look = minute if minute > state.looked else None
        saved.write(json.dumps(asdict(state)))
        if (time := due(state)) is not None:
            tick.set(beam_time(millisecond(time)))

    class Clock(beam.DoFn):
        STATE = ReadModifyWriteStateSpec("state", StrUtf8Coder())
        TICK = TimerSpec("clock_tick", TimeDomain.WATERMARK)
        END = TimerSpec("clock_end", TimeDomain.WATERMARK)

        def process(  # pyright: ignore[reportIncompatibleMethodOverride]
            self,
            element: tuple[int, str],
            saved: Any = beam.DoFn.StateParam(STATE),
            tick: Any = beam.DoFn.TimerParam(TICK),
            end: Any = beam.DoFn.TimerParam(END),
        ) -> None:
            state, batch = load(saved), Span(**json.loads(element[1]))
            whole, stretches = Span(**state.span) + batch, batch.past + batch.ahead
            state.span, state.latest = vars(whole), whole.end()[0]
            earliest = min(each.first for each in stretches)
            latest = max(earliest, min(max(each.last for each in stretches), state.latest))
            state.edges += [window_end(earliest, window), window_end(latest, window)]
            if (passed := window_start(latest - lateness, window)) > min(state.edges):
                state.edges.append(passed)
            keep(state, saved, tick)
            end.set(beam_time(END_OF_TIME))

        @on_timer(TICK)
        def close_window(
            self,
            now: Any = beam.DoFn.TimestampParam,
            saved: Any = beam.DoFn.StateParam(STATE),
            tick: Any = beam.DoFn.TimerParam(TICK),
        ) -> Iterator[Keyed]:
            state = load(saved)
            if (time := due(state)) is not None and beam_time(millisecond(time)) <= now:
                state.closed = time if time in state.edges else state.closed
                state.look = None if time == state.look else state.look
                state.looked = max(state.looked, time)
                rejects_ahead = Span(**state.span).rejects_ahead
                mark = Mark(
                    state.closed, millisecond(time), rejects_ahead=rejects_ahead, as_of=state.looked - 1
                )
                yield from announce((state.step, mark))
                state.step += 1
            keep(state, saved, tick)

        @on_timer(END)
        def close_all(self, saved: Any = beam.DoFn.StateParam(STATE)) -> Iterator[Keyed]:
            state = load(saved)
            saved.write(json.dumps(asdict(replace(state, closed=FOREVER, edges=[], look=None))))
            last = replace(cutoff.mark(state.latest), rejects_ahead=Span(**state.span).rejects_ahead)
            yield from announce((state.step, last))

    return beam.ParDo(Clock()).with_input_types(tuple[int, str]).with_output_types(Keyed)
