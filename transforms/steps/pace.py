"""How far a source's own time has come. docs/live.md states the rule."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ...stats.arrays import Ints
from ..plan import Plan
from ..tables.columns import numbers
from ..tables.hashing import Hashes
from ..tables.instants import BEGINNING, DAY, FOREVER, SECOND, YEAR_ONE, duration

SETTLE = 3 * SECOND  # for files or partitions that are written together to all show up
_WITNESSES = 3
_RECENT = 100  # rows carried over, so that a trickle also finds its witnesses


def witnesses(rows: pa.Table) -> tuple[Ints, Hashes]:
    """The rows' times and visitors. A summary has no visitor, so it speaks for itself."""
    time = numbers(rows, "time")
    if "visitor" not in rows.column_names:
        return np.repeat(time, _WITNESSES), np.arange(_WITNESSES * len(time), dtype=np.uint64)
    real = time >= YEAR_ONE
    return time[real], numbers(rows, "visitor")[real]


def front(time: Ints, visitor: Hashes, gap: int) -> int:
    """The time that three visitors and 1% of the rows have reached, and any that follow within `gap`."""
    order = np.argsort(time)[::-1]
    others = np.arange(len(order))
    for _ in range(_WITNESSES - 1):
        others = others[visitor[order[others]] != visitor[order[others[:1]]]] if len(others) else others
    if not len(others):
        return BEGINNING
    rising = time[order[: max(others[0], len(order) // 100) + 1]][::-1]
    jumps = np.flatnonzero(np.diff(rising) > gap)
    return int(rising[jumps[0] if len(jumps) else -1])


def sighting(rows: pa.Table, plan: Plan, now: int) -> pa.Table:
    """A few times and visitors that show as much of the front as all `rows` do."""
    time, visitor = witnesses(rows)
    lateness = duration(plan.lateness)
    past = time <= now + lateness
    time, visitor = time[past], visitor[past]
    if len(time) > _RECENT and (reached := front(time, visitor, lateness)) > BEGINNING:
        time, visitor = np.full(_RECENT, reached), np.arange(_RECENT, dtype=np.uint64)
    return pa.table({"time": time[-_RECENT:], "visitor": visitor[-_RECENT:]})


@dataclass
class Pace:
    """A live source's watermark. Every `now` is the wall clock; the fields are plain JSON."""

    watermark: int = BEGINNING
    front: int = BEGINNING
    current: bool = False  # the front was within a day of the clock when it was read
    heard: int = 0
    settling: list[list[int]] = field(default_factory=list)
    recent: list[list[int]] = field(default_factory=lambda: [[], []])
    settled: int = BEGINNING  # the front, once it has stood for SETTLE

    def restart(self, now: int) -> None:
        """Time spent stopped is neither silence nor settling."""
        self.heard, self.settling = now, [[now, self.front]]

    def hear(self, rows: pa.Table, plan: Plan, now: int) -> None:
        time, visitor = witnesses(rows)
        time = np.concatenate([np.array(self.recent[0], np.int64), time])
        visitor = np.concatenate([np.array(self.recent[1], np.uint64), visitor])
        self.recent, self.heard = [time[-_RECENT:].tolist(), visitor[-_RECENT:].tolist()], now
        past = time <= now + duration(plan.lateness)
        reached = min(front(time[past], visitor[past], duration(plan.lateness)), now)
        if reached > self.front:
            self.front, self.current = reached, now - reached < DAY
            self.settling.append([now, reached])

    def settle_as_one(self, since: int) -> None:
        """Forgets the fronts passed since that wall time, so a backlog is not published in stale steps."""
        self.settling[:-1] = [each for each in self.settling[:-1] if each[0] < since]

    def caught_up(self, plan: Plan, as_of: int, limit: int = FOREVER) -> None:
        """Everything that the source held at the wall time `as_of` has been read.

        `limit` is the time that a part of the source has yet to pass.
        """
        lateness = duration(plan.lateness)
        settled = [reached for read, reached in self.settling if read + SETTLE <= as_of]
        self.settling = self.settling[len(settled) :]
        silence = as_of - self.heard - max(plan.window_length + lateness, SETTLE)
        if self.current and silence > 0:
            settled.append(min(self.front + silence, as_of))
        self.settled = max([self.settled, *settled])
        self.watermark = max(self.watermark, min(self.settled, limit) - lateness)
