"""Stage 1 of a backfill: reads and checks each part, and sends its rows to their shards."""

from dataclasses import dataclass

from ...transforms.check.roles import Present
from ...transforms.check.span import Span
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


@dataclass(frozen=True)
class Bookkeeping:
    """Work beside the parts: entries for the ledger, and warnings from the launcher."""

    tasks: list[Task]
    warnings: list[str]


@dataclass(frozen=True)
class PartReader:
    plan: Plan
    present: Present
    cutoff: Cutoff
    layout: Layout
    saved: Saved | None

    def read(self, work: Part | Bookkeeping) -> list[Keyed]:
        """Gives the work's messages. The last is a mark, so that the job ends even if there are no rows."""
        last = Message(self.layout.first_step, self.cutoff.unsettled())
        if isinstance(work, Bookkeeping):
            last.tally["warnings"].update(work.warnings)
            last.ledger += [task.measured() if self.saved else task.entry for task in work.tasks]
            return self._addressed(last)
        messages = []
        rows = 0
        closed = self.saved.closed if self.saved else BEGINNING
        for checked in read_part(work, self.plan, self.present, closed):
            rows += checked.tally["rows"]["read"]
            message = message_of(checked, self.plan, self.layout, last.step)
            last.span += message.span
            message.span = Span()
            if self.saved:
                # A time that is a few days too late may add provisional windows, but must close none.
                reached = front(*witnesses(checked.rows), self.plan.window_length)
                last.span.reached = max(last.span.reached, reached)
            messages += self._addressed(message)
        if self.layout.spill:
            note_rows(self.layout.spill, rows)
        return messages + self._addressed(last)

    def _addressed(self, message: Message) -> list[Keyed]:
        return address(message, self.layout.keys(self.layout.shards))
