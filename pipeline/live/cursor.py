"""All that a live source remembers. It is plain JSON, which the runner keeps."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from ...transforms.plan import Plan
from ...transforms.steps.pace import SETTLE, Pace
from ...transforms.tables.instants import SECOND, YEAR_ONE, duration, iso
from ..state.checkpoint import Saved
from .feeds import UNSAVED, Position
from .partitions import Partitions

HEALTHY = dict.fromkeys(["quiet_since", "unreachable_since"])

_HEARTBEAT = 15 * SECOND  # how long tallies and rejected rows wait when no window closes
_LONGEST_PAUSE = 45 * SECOND  # between steps, so that the early look is under a minute old
_FAR_BEHIND = 60 * SECOND  # in event time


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
    awaited: list[str] = field(default_factory=list)  # the paths of the reports that readers owe
    partitions: Partitions = field(default_factory=Partitions)

    @classmethod
    def after(cls, saved: Saved) -> Self:
        position = {key: value for key, value in saved.position.items() if key not in ("files", "request")}
        return cls(
            position,
            Pace(**position.pop("pace", {})),
            step=saved.step + 1,
            closed=saved.closed,
            span=saved.span,
            replacing=saved.is_empty and bool(saved.step or saved.replaces),
            partitions=Partitions(**position.pop("partitions", {})),
        )

    @classmethod
    def decode(cls, encoded: str) -> Self:
        fields = json.loads(encoded)
        return cls(
            **fields | {"pace": Pace(**fields["pace"]), "partitions": Partitions(**fields["partitions"])}
        )

    def encode(self) -> str:
        return json.dumps(vars(self) | {"pace": vars(self.pace), "partitions": vars(self.partitions)})

    def saved_position(self) -> str:
        """What a mark carries, and `after` reads."""
        position = {key: value for key, value in self.position.items() if key != UNSAVED}
        return json.dumps(position | {"pace": asdict(self.pace), "partitions": asdict(self.partitions)})

    def restart(self, now: int) -> None:
        self.pace.restart(now)
        self.partitions.restart(now)

    def health(self, plan: Plan, now: int) -> dict[str, str | None]:
        heard, patience = self.position.setdefault("heard", now), plan.window_length + duration(plan.lateness)
        away = self.away and now - self.away >= _HEARTBEAT
        quiet = not self.away and now - heard >= max(patience, _HEARTBEAT)
        health = {
            "quiet_since": iso(heard) if quiet else None,
            "unreachable_since": iso(self.away) if away else None,
        }
        reached, partition = self.partitions.slowest()
        if reached < self.pace.settled - max(patience, _FAR_BEHIND):
            health["slow_partition"] = partition
        return health

    def holds_back(self, now: int) -> bool:
        """A rebuild publishes nothing until the whole backlog has been read, and its windows have closed."""
        if self.replacing and not self.away:
            self.backlog_read = self.backlog_read or now
            self.replacing = self.began < self.backlog_read + SETTLE
        return self.replacing

    def needs_step(self, now: int, *, looks_early: bool = False) -> bool:
        """Whether to take a step though no window has closed. Each rewrites the pending visitors."""
        if self.publishing:
            # A runner may hold what a stage emits during a checkpoint until more comes.
            return now - self.marked >= 2 * max(_HEARTBEAT, self.took)
        is_due, pause = self.unsaved, max(_HEARTBEAT, 10 * self.took)
        if looks_early:
            is_due = is_due or self.pace.watermark > self.looked
            pause = min(pause, _LONGEST_PAUSE)
        return is_due and now - self.marked >= pause
