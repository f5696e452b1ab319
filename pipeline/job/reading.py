"""Stage 1 of a backfill: reads and checks each part, and sends its rows to their shards."""

import pickle
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...transforms.check.roles import Present
from ...transforms.check.span import Span
from ...transforms.moved import formerly
from ...transforms.plan import Plan
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Cutoff
from ...transforms.steps.messages import Keyed, Message
from ...transforms.steps.pace import front, witnesses
from ...transforms.steps.routing import address, message_of
from ...transforms.tables.instants import BEGINNING
from ..readers.parts import Part, read_part
from ..state.changes import Task
from ..state.checkpoint import Saved
from .progress import note_rows

if TYPE_CHECKING:
    import apache_beam as beam

# The messages of the parts that are being read, by spill folder. Beam copies a reader, and so what it holds.
_BEGUN: dict[str, Iterator[list[Keyed]]] = {}


@dataclass(frozen=True)
class Bookkeeping:
    """Work beside the parts: entries for the ledger, and warnings from the launcher."""

    tasks: list[Task]
    warnings: list[str]


@formerly(horizon="cutoff")
@dataclass(frozen=True)
class PartReader:
    plan: Plan
    present: Present
    cutoff: Cutoff
    layout: Layout
    saved: Saved | None

    def transform(self, parts: list[Part | Bookkeeping]) -> "beam.PTransform":
        import apache_beam as beam

        groups = [parts] if self.layout.together else [[each] for each in parts]
        # Beam would pickle and compress a long list of files several times over, slowly.
        packed = [
            zlib.compress(pickle.dumps([] if self.layout.spill in _BEGUN else group), 1) for group in groups
        ]
        return beam.Create(packed) | "Parts" >> beam.FlatMap(self._read_all).with_output_types(Keyed)

    @contextmanager
    def begun(self, parts: list[Part | Bookkeeping]) -> Iterator[None]:
        """In this process, reading need not wait for Beam's import, which keeps only one core busy."""
        if not self.layout.spill:
            yield
            return
        pool = ThreadPoolExecutor(self.layout.threads)
        try:
            _BEGUN[self.layout.spill] = pool.map(self.read, parts)
            yield
        finally:
            _BEGUN.pop(self.layout.spill, None)
            pool.shutdown(cancel_futures=True)

    def _read_all(self, packed: bytes) -> Iterator[Keyed]:
        begun = _BEGUN.get(self.layout.spill or "")
        for messages in begun or self.layout.map(self.read, pickle.loads(zlib.decompress(packed))):
            yield from messages

    def read(self, work: Part | Bookkeeping) -> list[Keyed]:
        """Even a part without rows sends a mark, so that the job always reaches its last stage."""
        last, keys = (
            Message(self.layout.first_step, self.cutoff.unsettled()),
            self.layout.keys(self.layout.shards),
        )
        if isinstance(work, Bookkeeping):
            last.tally["warnings"].update(work.warnings)
            last.ledger += [task.measured() if self.saved else task.entry for task in work.tasks]
            return address(last, keys)
        messages, rows = [], 0
        for checked in read_part(
            work, self.plan, self.present, self.saved.closed if self.saved else BEGINNING
        ):
            rows += checked.tally["rows"]["read"]
            message = message_of(checked, self.plan, self.layout, last.step)
            last.span, message.span = last.span + message.span, Span()
            if self.saved:
                # A time that is a few days too late may add provisional windows, but must close none.
                last.span.reached = max(
                    last.span.reached, front(*witnesses(checked.rows), self.plan.window_length)
                )
            messages += address(message, keys)
        if self.layout.spill:
            note_rows(self.layout.spill, rows)
        return messages + address(last, keys)
