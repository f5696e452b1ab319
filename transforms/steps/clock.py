"""Turns a stream's watermark into the marks that close windows, so that all shards close the same ones."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.coders import StrUtf8Coder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer

from ..check.span import Span
from ..plan import Plan
from ..tables.instants import BEGINNING, FOREVER, duration, window_end, window_start
from .marks import END_OF_TIME, Cutoff, Mark
from .messages import Keyed
from .stateful import beam_time


def clock(plan: Plan, cutoff: Cutoff, announce: Callable[[tuple[int, Mark]], list[Keyed]]) -> beam.PTransform:
    """Takes each batch's span, as JSON, under one key, and announces a mark for each step.

    No window closes beyond the latest event, so a drain counts no half-observed visitor. Steps end
    only at the `edges` of windows that have had events, so one row from 1970 costs one step.
    """
    window, lateness = plan.window_length, duration(plan.lateness)
    limit = FOREVER if cutoff.until is None else window_start(cutoff.until, window)
    fresh = json.dumps({"step": 1, "edges": [], "closed": BEGINNING, "latest": BEGINNING})

    def span(state: dict[str, Any]) -> Span:
        return Span(**state.get("span", {}))

    def due(state: dict[str, Any]) -> int | None:
        """Beam's time for the next step, if the events have come that far."""
        if state["edges"] and state["edges"][0] <= min(state["latest"] - lateness, limit):
            return (state["edges"][0] + lateness) // 1000
        return None

    def keep(state: dict[str, Any], saved: Any, tick: Any) -> None:
        state["edges"] = sorted({edge for edge in state["edges"] if edge > state["closed"]})
        saved.write(json.dumps(state))
        if (at := due(state)) is not None:
            tick.set(beam_time(at))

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
            state, batch = json.loads(saved.read() or fresh), Span(**json.loads(element[1]))
            whole, stretches = span(state) + batch, batch.past + batch.ahead
            earliest, latest = min(each.first for each in stretches), max(each.last for each in stretches)
            state |= {"span": vars(whole), "latest": whole.end()[0]}
            latest = max(earliest, min(latest, state["latest"]))
            state["edges"] += [window_end(earliest, window), window_end(latest, window)]
            if (passed := window_start(latest - lateness, window)) > min(state["edges"]):
                state["edges"].append(passed)
            keep(state, saved, tick)
            end.set(beam_time(END_OF_TIME))

        @on_timer(TICK)
        def close_window(
            self,
            now: Any = beam.DoFn.TimestampParam,
            saved: Any = beam.DoFn.StateParam(STATE),
            tick: Any = beam.DoFn.TimerParam(TICK),
        ) -> Iterator[Keyed]:
            state = json.loads(saved.read())
            if (at := due(state)) is not None and beam_time(at) <= now:
                mark = Mark(state["edges"][0], at, rejects_ahead=span(state).rejects_ahead)
                yield from announce((state["step"], mark))
                state |= {"step": state["step"] + 1, "closed": state["edges"][0]}
            keep(state, saved, tick)

        @on_timer(END)
        def close_all(self, saved: Any = beam.DoFn.StateParam(STATE)) -> Iterator[Keyed]:
            state = json.loads(saved.read())
            saved.write(json.dumps(state | {"closed": FOREVER, "edges": []}))
            last = cutoff.mark(state["latest"])
            yield from announce((state["step"], replace(last, rejects_ahead=span(state).rejects_ahead)))

    return beam.ParDo(Clock()).with_input_types(tuple[int, str]).with_output_types(Keyed)
