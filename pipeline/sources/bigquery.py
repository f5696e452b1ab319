"""BigQuery as a source."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

from ...transforms.check.roles import UNSEEN
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.steps.marks import Cutoff
from ..connectors.bigquery import Table
from ..job.destination import Destination
from ..job.source import Backlog, Source
from ..state.checkpoint import Saved
from . import only_address


def source(inputs: Sequence[str], plan: Plan) -> Source:
    return BigQuery(Table.parse(only_address(inputs, plan)), plan)


@dataclass
class BigQuery(Source):
    table: Table
    plan: Plan
    can_backfill = True

    def __str__(self) -> str:
        return self.table.name

    def check(self, *, live: bool) -> None:
        self.table.check()

    @contextmanager
    def backlog(
        self, destination: Destination, saved: Saved | None, cutoff: Cutoff, *, in_process: bool
    ) -> Iterator[Backlog]:
        if saved:
            raise UserError("--state needs files, to tell what is new. Leave it out, or export the table.")
        yield Backlog(lambda layout: nullcontext(self.table.read(self.plan, layout, cutoff)), UNSEEN)
