"""Stage 1 for batches that come from one of Beam's own sources, whose watermark the runner keeps."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.metrics.metric import Metrics
from apache_beam.pvalue import PCollection, TaggedOutput
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner
from apache_beam.transforms.window import GlobalWindows

from ..check.events import Checked
from ..errors import UserError
from ..plan import Plan
from .clock import clock
from .layout import Layout
from .marks import Cutoff, Mark
from .messages import ANY_STEP, Keyed, Message
from .routing import address, message_of, scatter


@dataclass
class Ingest(beam.PTransform):
    """Takes batches that `check` can read, and gives the messages and marks of stage 2."""

    check: Callable[[Any], Checked]
    plan: Plan
    layout: Layout
    cutoff: Cutoff
    live: bool

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, input_or_inputs: PCollection) -> Any:
        check, plan, layout, cutoff, live = self.check, self.plan, self.layout, self.cutoff, self.live
        if live and isinstance(input_or_inputs.pipeline.runner, FnApiRunner):
            raise UserError("FnApiRunner ignores a stream's watermark. Use another runner for a stream.")

        def read(batch: Any) -> Iterator[Any]:
            checked = check(batch)
            if not live:
                yield from scatter(checked, plan, layout, 1, cutoff.unsettled())
                return
            count_rows(checked)
            message = message_of(checked, plan, layout, ANY_STEP)
            yield from address(message, layout.shards)
            if message.span:
                yield TaggedOutput("times", (0, json.dumps(vars(message.span))))

        def announce(step: tuple[int, Mark]) -> list[Keyed]:
            return address(Message(*step), layout.shards)

        batches = input_or_inputs | "Global" >> beam.WindowInto(GlobalWindows())
        read_out: Any = batches | "Check" >> beam.FlatMap(read).with_outputs("times", main="messages")
        messages = read_out.messages | "Keyed" >> beam.Map(lambda pair: pair).with_output_types(Keyed)
        if not live:
            return messages
        marks = read_out.times | "Clock" >> clock(plan, cutoff, announce)
        return (messages, marks) | "With marks" >> beam.Flatten()


def count_rows(checked: Checked) -> None:
    for name in ("read", "rejected", "late"):
        Metrics.counter("peekproof", f"rows_{name}").inc(checked.tally["rows"][name])
