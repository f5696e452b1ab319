"""The readers of a live run. Each checks one share of a round, and sends its rows to their shards.

A Beam graph has no way back, so a reader's report to the source is a small file in the state folder.
The commit of its step deletes it.
"""

import json
import pickle
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...transforms.check.span import Span
from ...transforms.plan import Plan
from ...transforms.steps.layout import Layout
from ...transforms.steps.messages import Keyed
from ...transforms.steps.pace import sighting
from ...transforms.steps.routing import address, message_of
from .. import storage
from ..state.checkpoint import Checkpoint
from .feeds import Batch, Feed

_ASSIGNMENT = -1  # in place of a shard's key


class Sighting(NamedTuple):
    """The few times and visitors that stand for one batch."""

    partition: str | None
    time: list[int]
    visitor: list[int]
    late: int  # rows, whose times are not among those

    def rows(self) -> pa.Table:
        return pa.table({"time": np.array(self.time, np.int64), "visitor": np.array(self.visitor, np.uint64)})


class Report(NamedTuple):
    """What a reader has found, as plain JSON. It has no `outcome` if the feed could not be reached."""

    outcome: Any
    rows: dict[str, int]  # read, rejected and late
    sightings: list[Sighting]
    span: dict[str, Any]

    @classmethod
    def decode(cls, data: bytes) -> "Report":
        outcome, rows, sightings, span = json.loads(data)
        return cls(outcome, rows, [Sighting(*each) for each in sightings], span)


class Assignment(NamedTuple):
    share: Any
    step: int
    closed: int
    report: str  # its path


@dataclass(frozen=True)
class Readers:
    feed: Feed
    plan: Plan
    layout: Layout
    checkpoint: Checkpoint

    def read(self, share: Any, step: int, closed: int) -> tuple[list[Keyed], Report]:
        try:
            batches, outcome = self.feed.read_share(share, closed)
        except ConnectionError:
            batches, outcome = [], None
        messages, span = [], Span()
        for batch in batches:
            message = message_of(batch.checked, self.plan, self.layout, step)
            span += message.span
            messages += address(message, self.layout.keys(self.layout.shards))
        rows = {
            name: sum(batch.checked.tally["rows"][name] for batch in batches)
            for name in ("read", "rejected", "late")
        }
        sightings = [self._sighting(batch) for batch in batches if batch.checked.tally["rows"]["read"]]
        return messages, Report(outcome, rows, sightings, vars(span))

    def assign(self, share: Any, step: int, closed: int) -> tuple[Keyed, str]:
        """The element for `work`, and the path of the report that will follow."""
        path = self.checkpoint.path(step, f"report-{uuid.uuid4().hex}")
        return (_ASSIGNMENT, pickle.dumps(Assignment(share, step, closed, path))), path

    def work(self, element: Keyed) -> Iterator[Keyed]:
        """Carries out an assignment. The source's own messages only pass through."""
        if element[0] != _ASSIGNMENT:
            yield element
            return
        share, step, closed, path = pickle.loads(element[1])
        messages, report = self.read(share, step, closed)
        if not (data := storage.read_if_there(path)):
            storage.write_bytes(path, json.dumps(report).encode())
            yield from messages
        # The runner has repeated the bundle. The source may have acted on the first report, so that stands.
        elif (first := Report.decode(data)).rows["read"]:
            if json.dumps([first.outcome, first.rows["read"]]) != json.dumps(
                [report.outcome, report.rows["read"]]
            ):
                raise RuntimeError(f"{self.feed} gave other rows when read again; run the command again")
            yield from messages

    def _sighting(self, batch: Batch) -> Sighting:
        rows = sighting(batch.checked.rows, self.plan, time.time_ns() // 1000)
        return Sighting(batch.partition, **rows.to_pydict(), late=batch.checked.tally["rows"]["late"])


def collect(paths: list[str], found: dict[str, Report]) -> list[Report] | None:
    """The reports at `paths`, once all are there. `found` keeps those that have come so far."""
    missing = [path for path in paths if path not in found]
    fetched = zip(missing, storage.each(storage.read_if_there, missing), strict=True)
    found |= {path: Report.decode(data) for path, data in fetched if data}
    return [found.pop(path) for path in paths] if found.keys() >= set(paths) else None
