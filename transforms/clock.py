"""Turns a stream's watermark into the marks that close windows, so that all shards close the same ones."""

import json
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import StrUtf8Coder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer

from .horizon import Horizon
from .instants import FOREVER, duration, window_end, window_start
from .messages import END_OF_TIME, Mark
from .plan import Plan
from .stateful import Keyed, beam_time


def clock(
    plan: Plan, horizon: Horizon, announce: Callable[[tuple[int, Mark]], list[Keyed]]
) -> beam.PTransform:
    """Takes each batch's earliest and latest time under one key, and announces a mark for each step.

    No window closes beyond the latest event, so a drain counts no half-observed visitor.
    """
    window, lateness = plan.window_length, duration(plan.lateness)
    limit = FOREVER if horizon.until is None else window_start(horizon.until, window)

    def arm(state: dict[str, Any], timer: Any) -> None:
        if state["next"] <= min(state["latest"] - lateness, limit):
            timer.set(beam_time((state["next"] + lateness) // 1000))

    class Clock(beam.DoFn):
        STATE = ReadModifyWriteStateSpec("state", StrUtf8Coder())
        TICK = TimerSpec("clock_tick", TimeDomain.WATERMARK)
        END = TimerSpec("clock_end", TimeDomain.WATERMARK)

        def process(  # pyright: ignore[reportIncompatibleMethodOverride]
            self,
            element: tuple[int, tuple[int, int]],
            saved: Any = beam.DoFn.StateParam(STATE),
            tick: Any = beam.DoFn.TimerParam(TICK),
            end: Any = beam.DoFn.TimerParam(END),
        ) -> None:
            earliest, latest = element[1]
            state = json.loads(saved.read() or "null") or {"step": 1, "next": FOREVER, "latest": latest}
            state["latest"] = max(state["latest"], latest)
            if state["step"] == 1:
                state["next"] = min(state["next"], window_end(earliest, window))
            saved.write(json.dumps(state))
            arm(state, tick)
            end.set(beam_time(END_OF_TIME))

        @on_timer(TICK)
        def close_window(
            self, saved: Any = beam.DoFn.StateParam(STATE), tick: Any = beam.DoFn.TimerParam(TICK)
        ) -> Iterator[Keyed]:
            state = json.loads(saved.read())
            if state["next"] != FOREVER:
                yield from announce((state["step"], Mark(state["next"], (state["next"] + lateness) // 1000)))
                state |= {"step": state["step"] + 1, "next": state["next"] + window}
                saved.write(json.dumps(state))
                arm(state, tick)

        @on_timer(END)
        def close_all(self, saved: Any = beam.DoFn.StateParam(STATE)) -> Iterator[Keyed]:
            state = json.loads(saved.read())
            saved.write(json.dumps(state | {"next": FOREVER}))
            yield from announce((state["step"], horizon.mark(state["latest"])))

    return beam.ParDo(Clock()).with_input_types(tuple[int, tuple[int, int]]).with_output_types(Keyed)
