"""Stage 1, live: an unbounded splittable DoFn whose restriction is its whole cursor, as JSON."""

import json
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import apache_beam as beam
from apache_beam.coders import StrUtf8Coder
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.metrics.metric import Metrics
from apache_beam.transforms.window import TimestampedValue

from ...transforms.check.span import Span
from ...transforms.plan import Plan
from ...transforms.steps.ingest import count_rows
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Mark
from ...transforms.steps.messages import Keyed, Message
from ...transforms.steps.pace import SETTLE, Pace
from ...transforms.steps.routing import address, message_of
from ...transforms.steps.stateful import beam_time
from ...transforms.tables.instants import SECOND, YEAR_ONE, duration, iso, window_start
from ..state.checkpoint import Checkpoint, Saved
from .feeds import MORE, UNSAVED, Feed, Position

_POLL_SECONDS = 0.2
_LEAD = 2000  # milliseconds from a mark to the watermark, which Flink rounds down to a second
_HEARTBEAT = 15 * SECOND  # how long tallies and rejected rows wait when no window closes
_LONGEST_PAUSE = 45 * SECOND  # between steps, so that the early look is under a minute old


@dataclass
class Cursor:
    position: Position
    pace: Pace
    step: int
    closed: int
    at: int = YEAR_ONE // 1000  # Beam's time of the last mark
    work: list[Any] | None = None  # what is left of this round
    began: int = 0
    marked: int = 0
    unsaved: bool = False
    publishing: bool = False  # the last step has not been committed
    took: int = 0  # from mark to commit
    span: dict[str, Any] = field(default_factory=dict)
    away: int = 0  # since when the feed cannot be reached
    replacing: bool = False  # the first step of a rebuild takes the place of earlier results
    backlog_read: int = 0
    looked: int = YEAR_ONE  # the watermark at the last mark

    @classmethod
    def after(cls, saved: Saved) -> Self:
        position = {key: value for key, value in saved.position.items() if key not in ("files", "request")}
        pace, replacing = (
            Pace(**position.pop("pace", {})),
            saved.is_empty and bool(saved.step or saved.replaces),
        )
        return cls(position, pace, saved.step + 1, saved.closed, span=saved.span, replacing=replacing)

    def health(self, plan: Plan, now: int) -> dict[str, str | None]:
        heard, patience = self.position.setdefault("heard", now), plan.window_length + duration(plan.lateness)
        away = self.away and now - self.away >= _HEARTBEAT
        quiet = not self.away and now - heard >= max(patience, _HEARTBEAT)
        return {
            "quiet_since": iso(heard) if quiet else None,
            "unreachable_since": iso(self.away) if away else None,
        }

    def holds_back(self, now: int) -> bool:
        """A rebuild publishes nothing until the whole backlog has been read, and its windows have closed."""
        if self.replacing and not self.away:
            self.backlog_read = self.backlog_read or now
            self.replacing = self.began < self.backlog_read + SETTLE
        return self.replacing

    def needs_step(self, now: int, *, looks_early: bool = False) -> bool:
        """Whether to take a step though no window has closed. Each rewrites the pending visitors."""
        if self.publishing:
            # Flink holds what a stage emits during a checkpoint until more comes.
            return now - self.marked >= 2 * max(_HEARTBEAT, self.took)
        is_due, pause = self.unsaved, max(_HEARTBEAT, 10 * self.took)
        if looks_early:
            is_due = is_due or self.pace.watermark > self.looked
            pause = min(pause, _LONGEST_PAUSE)
        return is_due and now - self.marked >= pause

    def encode(self) -> str:
        return json.dumps(vars(self) | {"pace": vars(self.pace)})


def read_live(feed: Feed, plan: Plan, layout: Layout, checkpoint: Checkpoint) -> beam.PTransform:
    poll = beam.ParDo(_Poll(feed, plan, layout, checkpoint)).with_output_types(Keyed)
    return beam.Create([Cursor.after(checkpoint.start).encode()], reshuffle=False) | "Poll" >> poll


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

    @beam.DoFn.unbounded_per_element()
    def process(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        element: str,
        tracker: Any = beam.DoFn.RestrictionParam(_Cursors()),
        watermark: Any = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider()),
    ) -> Iterator[TimestampedValue]:
        if not (encoded := tracker.current_restriction()):
            return
        fields = json.loads(encoded)
        cursor = Cursor(**fields | {"pace": Pace(**fields["pace"])})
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
        if not (messages or pausing):
            time.sleep(_POLL_SECONDS)  # the in-process runner ignores a delay given below
        tracker.defer_remainder()

    def _read(self, cursor: Cursor) -> Iterator[Keyed]:
        if not cursor.began:
            self._overtaken(cursor)
            cursor.pace.restart(_now())
        if not cursor.work:
            cursor.began = _now()
            cursor.work = self.feed.begin(cursor.position, cursor.began)
        try:
            for checked in self.feed.read(cursor.position, cursor.work, cursor.closed) if cursor.work else ():
                if isinstance(checked, Message):
                    cursor.unsaved = True
                    yield from address(
                        replace(checked, step=cursor.step), self.layout.keys(self.layout.shards)
                    )
                    continue
                message = message_of(checked, self.plan, self.layout, cursor.step)
                if checked.tally["rows"]["read"]:
                    count_rows(checked)
                    cursor.pace.hear(checked.rows, self.plan, _now())
                    cursor.position["heard"], cursor.span = _now(), vars(Span(**cursor.span) + message.span)
                cursor.unsaved = True
                yield from address(message, self.layout.keys(self.layout.shards))
        except ConnectionError:
            cursor.work = None
        cursor.away = (cursor.away or _now()) if cursor.work is None else 0

    def _mark(self, cursor: Cursor) -> list[Keyed]:
        """Ends the step, if the round is over and there is something to publish."""
        if cursor.work or cursor.holds_back(_now()):
            return []
        pace, closed, backlog = cursor.pace, cursor.closed, cursor.position.get(MORE)
        if not (cursor.away or backlog):
            pace.caught_up(self.plan, cursor.began)
        if pace.watermark >= YEAR_ONE:
            Metrics.gauge("peekproof", "lag_seconds").set((_now() - pace.watermark) // SECOND)
            closed = max(closed, window_start(pace.watermark, self.plan.window_length))
        health = cursor.health(self.plan, _now())
        news = backlog or health != cursor.position.get("health", dict.fromkeys(health))
        is_due = cursor.needs_step(_now(), looks_early=bool(self.plan.early_metrics))
        if closed == cursor.closed and not is_due and (cursor.publishing or not news):
            return []
        if self._overtaken(cursor):
            return []
        if cursor.publishing:
            cursor.took = _now() - cursor.marked
        cursor.at, cursor.position["health"] = max(cursor.at + _LEAD, pace.watermark // 1000), health
        position = {key: value for key, value in cursor.position.items() if key != UNSAVED}
        mark = Mark(
            closed,
            cursor.at,
            latest=Span(**cursor.span).end()[0],
            position=json.dumps(position | {"pace": asdict(pace)}),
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
        return True


def _now() -> int:
    return time.time_ns() // 1000
