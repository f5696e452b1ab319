"""The backfill: six stages, wired and run."""

import os
import re
import tempfile
import uuid
from collections.abc import Iterator, Sequence

import apache_beam as beam
from apache_beam.pvalue import PBegin, PValue

from ..transforms.errors import UserError
from ..transforms.horizon import Horizon, latest_time
from ..transforms.instants import BEGINNING
from ..transforms.layout import Layout
from ..transforms.messages import Message
from ..transforms.plan import Plan
from ..transforms.roles import Present
from ..transforms.stages import (
    accumulate_stage,
    address,
    attribute_stage,
    compare_stage,
    correct_stage,
    scatter,
)
from ..transforms.stateful import Keyed
from . import storage, stored
from .progress import note_rows, progress
from .readers.parts import Part, read_part, survey
from .runners import make_pipeline
from .write import Output, write_stage

_SHARD_BYTES = 1 << 26  # of input; a shard is folded in memory


def wire(pipeline: beam.Pipeline, read: beam.PTransform, plan: Plan, layout: Layout, output: Output) -> None:
    _ = (
        pipeline
        | "Read" >> read
        | attribute_stage(plan, layout)
        | accumulate_stage(plan, layout)
        | compare_stage(plan, layout)
        | correct_stage(plan, layout)
        | write_stage(output, layout)
    )


def backfill(
    inputs: Sequence[str],
    plan: Plan,
    folder: str,
    *,
    horizon: Horizon = Horizon(),
    shards: int | None = None,
    beam_options: Sequence[str] = (),
) -> None:
    """Analyses the files of `inputs` into `folder`. Raises UserError for what the user can mend."""
    pipeline, in_process = make_pipeline(beam_options)
    parts, present = survey(inputs, plan)
    if horizon.until is not None and not present.timestamp:
        raise UserError("--until needs times, and the log has none. Set `timestamp` under [columns].")
    files = {piece.file for part in parts for piece in part}
    shards = shards or min(max(16, sum(file.size for file in files) // _SHARD_BYTES), 1024)
    output = Output(_writable(folder), plan, present, uuid.uuid4().hex)
    with tempfile.TemporaryDirectory(prefix="peekproof-") as spill, progress(spill, len(parts) * in_process):
        layout = Layout(shards, True, min(os.cpu_count() or 1, 8), spill) if in_process else Layout(shards)
        wire(pipeline, ReadParts(parts, plan, present, horizon, layout), plan, layout, output)
        try:
            pipeline.run().wait_until_finish()
        except Exception as error:
            # Runners wrap a worker's exception, and some keep only its text.
            text = f"{type(error).__name__}: {error}"
            if found := re.search(r"UserError: (.+?)(?: \[while running |$)", text, re.MULTILINE):
                raise UserError(found[1]) from None
            raise
    summary = storage.join(output.folder, "summary.json")
    if not storage.exists(summary) or stored.read_summary(output.folder).get("run") != output.run:
        raise RuntimeError(f"the runner finished without writing {summary}; can its workers reach that path?")


def _writable(folder: str) -> str:
    if not storage.is_local(folder):
        return folder
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise UserError(f"{folder}: cannot write there ({error.strerror}). Give --output a folder.") from None
    return os.path.abspath(folder)


class ReadParts(beam.PTransform):
    """Stage 1: reads and checks each part, and sends its rows to their shards."""

    def __init__(
        self, parts: list[Part], plan: Plan, present: Present, horizon: Horizon, layout: Layout
    ) -> None:
        super().__init__()
        self.parts, self.settings = parts, (plan, present, horizon, layout)

    def expand(self, input_or_inputs: PBegin) -> PValue:
        plan, present, horizon, layout = self.settings

        def read_one(part: Part) -> list[Keyed]:
            # Even a part without rows sends a mark, so that the job always reaches its last stage.
            messages = address(Message(1, horizon.mark(BEGINNING)), layout.keys(layout.shards))
            rows = 0
            for checked in read_part(part, plan, present):
                rows += checked.tally["rows"]["read"]
                messages += scatter(checked, plan, layout, 1, horizon.mark(latest_time(checked, plan)))
            if layout.spill:
                note_rows(layout.spill, rows)
            return messages

        def read(parts: list[Part]) -> Iterator[Keyed]:
            for messages in layout.map(read_one, parts):
                yield from messages

        groups = [self.parts] if layout.together else [[part] for part in self.parts]
        return input_or_inputs | beam.Create(groups) | beam.FlatMap(read).with_output_types(Keyed)
