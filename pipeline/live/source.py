"""Stage 1, live: an unbounded splittable DoFn shares the input out among readers, and ends each step.

Its restriction is its whole cursor, as JSON. It sees no event, only each reader's report.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.coders import StrUtf8Coder
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.metrics.metric import Metrics
from apache_beam.transforms.window import TimestampedValue

from ...transforms.check.span import Span
from ...transforms.plan import Plan
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Mark
from ...transforms.steps.messages import Keyed, Message
from ...transforms.steps.routing import address
from ...transforms.steps.stateful import beam_time
from ...transforms.tables.instants import SECOND, YEAR_ONE, window_start
from ..state.checkpoint import Checkpoint
from .cursor import HEALTHY, Cursor
from .feeds import MORE, Feed
from .readers import Readers, Report, collect

_POLL_SECONDS = 0.2
_LEAD = 2000  # milliseconds from a mark to the watermark, which Flink rounds down to a second


def read_feed(feed: Feed, plan: Plan, layout: Layout, checkpoint: Checkpoint) -> beam.PTransform:
    """The source, and its readers as a stage of their own."""
    start = beam.Create([Cursor.after(checkpoint.start).encode()], reshuffle=False)
    polled = start | "Poll" >> beam.ParDo(_Poll(feed, plan, layout, checkpoint)).with_output_types(Keyed)
    if _reads_itself(layout):
        return polled
    read = beam.FlatMap(Readers(feed, plan, layout, checkpoint).work).with_output_types(Keyed)
    return polled | "Share out" >> beam.Reshuffle() | "Readers" >> read


def _reads_itself(layout: Layout) -> bool:
    """In this process the readers are the source's threads, and a lone reader needs no stage either."""
    return layout.together or layout.readers == 1


class _Tracker(RestrictionTracker):
    """Claiming replaces the cursor. The only split is a checkpoint, which leaves "" behind."""

    def __init__(self, cursor: str) -> None:
        self._cursor = cursor

    def current_restriction(self) -> str:
        return self._cursor

    def try_claim(self, position: str) -> bool:
        self._cursor = self._cursor and position
        return bool(self._cursor)

    def try_split(self, fraction_of_remainder: float) -> tuple[str, str] | None:
        if fraction_of_remainder or not self._cursor:
            return None
        rest, self._cursor = self._cursor, ""
        return "", rest

    def check_done(self) -> None:
        if self._cursor:
            raise ValueError("a live source never finishes")

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=0, remaining=1)

    def is_bounded(self) -> bool:
        return False


class _Cursors(beam.RestrictionProvider):
    def initial_restriction(self, element: str) -> str:
        return element

    def create_tracker(self, restriction: str) -> _Tracker:
        return _Tracker(restriction)

    def restriction_size(self, element: str, restriction: str) -> int:
        return 1

    def restriction_coder(self) -> StrUtf8Coder:
        return StrUtf8Coder()


class _Poll(beam.DoFn):
    def __init__(self, feed: Feed, plan: Plan, layout: Layout, checkpoint: Checkpoint) -> None:
        super().__init__()
        self.feed, self.plan, self.layout, self.checkpoint = feed, plan, layout, checkpoint
        self.readers = Readers(feed, plan, layout, checkpoint)
        self.reports: dict[str, Report] = {}

    @beam.DoFn.unbounded_per_element()
    def process(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        element: str,
        tracker: Any = beam.DoFn.RestrictionParam(_Cursors()),
        watermark: Any = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),
    ) -> Iterator[TimestampedValue]:
        if not (encoded := tracker.current_restriction()):
            return
        cursor = Cursor.decode(encoded)
        stamp = beam_time(cursor.at + _LEAD)
        if cursor.publishing and self.checkpoint.committed() >= cursor.step - 1:
            cursor.publishing, cursor.took = False, _now() - cursor.marked
        # The in-process runner moves a step on by one stage for each poll, so those polls stay empty.
        pausing = cursor.publishing and self.layout.together
        messages = [] if pausing else [*self._read(cursor), *self._mark(cursor)]
        if not tracker.try_claim(cursor.encode()):
            return
        yield from (TimestampedValue(message, stamp) for message in messages)
        watermark.set_watermark(beam_time(cursor.at + _LEAD))
        if not (messages or pausing) and (cursor.awaited or not cursor.work):
            time.sleep(_POLL_SECONDS)  # the in-process runner ignores a delay given below
        tracker.defer_remainder()

    def _read(self, cursor: Cursor) -> Iterator[Keyed]:
        """Takes the round on by one share for each reader."""
        if not cursor.began:
            self._overtaken(cursor)
            cursor.restart(_now())
        if cursor.awaited:
            if reports := collect(cursor.awaited, self.reports):
                yield from self._take_back(cursor, reports)
            else:
                self._overtaken(cursor)  # then they were deleted, and will never come
            if cursor.awaited or not cursor.work:
                return
        if not cursor.work:
            cursor.began = _now()
            cursor.work = self.feed.begin(cursor.position, cursor.began)
            if cursor.away:
                cursor.restart(cursor.began)  # the producers could not reach it either
            cursor.away = (cursor.away or _now()) if cursor.work is None else 0
        if not cursor.work:
            return
        shares = self.feed.divide(cursor.position, cursor.work, self.layout.readers)
        if _reads_itself(self.layout):
            reports = []
            read = partial(self.readers.read, step=cursor.step, closed=cursor.closed)
            for messages, report in self.layout.map(read, shares):
                reports.append(report)
                yield from messages
            yield from self._take_back(cursor, reports)
            return
        for share in shares:
            element, path = self.readers.assign(share, cursor.step, cursor.closed)
            cursor.awaited.append(path)
            yield element

    def _take_back(self, cursor: Cursor, reports: list[Report]) -> Iterator[Keyed]:
        outcomes = [report.outcome for report in reports if report.outcome is not None]
        for notes in self.feed.take_back(cursor.position, cursor.work or [], outcomes):
            cursor.unsaved = True
            yield from address(replace(notes, step=cursor.step), self.layout.keys(self.layout.shards))
        now = _now()
        for report in reports:
            self._hear(cursor, report, now)
        cursor.awaited = []
        if len(outcomes) < len(reports):
            cursor.work, cursor.away = None, now

    def _hear(self, cursor: Cursor, report: Report, now: int) -> None:
        for name, rows in report.rows.items():
            Metrics.counter("peekproof", f"rows_{name}").inc(rows)
        cursor.span = vars(Span(**cursor.span) + Span(**report.span))
        for seen in report.sightings:
            cursor.position["heard"], cursor.unsaved = now, True
            rows = seen.rows()
            cursor.pace.hear(rows, self.plan, now)
            if seen.late and not seen.time:
                # It is behind the closed windows, and must get the chance to catch up.
                rows = seen._replace(time=[cursor.closed], visitor=[0]).rows()
            if seen.partition is not None and len(rows):
                cursor.partitions.hear(seen.partition, rows, self.plan, now)

    def _mark(self, cursor: Cursor) -> list[Keyed]:
        """Ends the step, if the round is over and there is something to publish."""
        if cursor.work or cursor.holds_back(_now()):
            return []
        pace, closed, backlog = cursor.pace, cursor.closed, cursor.position.get(MORE)
        pace.settle_as_one(since=cursor.began)
        if not (cursor.away or backlog):
            pace.caught_up(self.plan, cursor.began, cursor.partitions.limit(cursor.began, self.feed.idle))
        if pace.watermark >= YEAR_ONE:
            Metrics.gauge("peekproof", "lag_seconds").set((_now() - pace.watermark) // SECOND)
            closed = max(closed, window_start(pace.watermark, self.plan.window_length))
        health = cursor.health(self.plan, _now())
        news = backlog or health != cursor.position.get("health", HEALTHY)
        is_due = cursor.needs_step(_now(), looks_early=bool(self.plan.early_metrics))
        if closed == cursor.closed and not is_due and (cursor.publishing or not news):
            return []
        if self._overtaken(cursor):
            return []
        if cursor.publishing:
            cursor.took = _now() - cursor.marked
        # Later than the step's rows, so that any which are still on their way hold its timers back.
        cursor.at = max(cursor.at + _LEAD + 1, pace.watermark // 1000)
        cursor.position["health"] = health
        mark = Mark(
            closed,
            cursor.at,
            latest=Span(**cursor.span).end()[0],
            position=cursor.saved_position(),
            rejects_ahead=Span(**cursor.span).rejects_ahead,
            as_of=max(pace.watermark, closed - 1) if pace.watermark >= YEAR_ONE else None,
        )
        message = Message(cursor.step, mark)
        cursor.step, cursor.closed, cursor.marked, cursor.unsaved = cursor.step + 1, closed, _now(), False
        cursor.publishing, cursor.looked = True, max(cursor.looked, pace.watermark)
        return address(message, self.layout.keys(self.layout.shards))

    def _overtaken(self, cursor: Cursor) -> bool:
        """A runner may go back to its own checkpoint. What is published stands, so go on from that."""
        if (saved := self.checkpoint.current()).step < cursor.step:
            return False
        vars(cursor).update(vars(Cursor.after(saved)), at=cursor.at, unsaved=True)
        self.reports.clear()
        return True


def _now() -> int:
    return time.time_ns() // 1000
