"""How far each partition of a topic has come, so that the slowest one holds the windows open."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from ...transforms.plan import Plan
from ...transforms.steps.pace import SETTLE, front, witnesses
from ...transforms.tables.instants import BEGINNING, FOREVER, duration


class _Partition(NamedTuple):
    heard: int  # by the wall clock
    reached: int
    latest: int  # in its last batch


@dataclass
class Partitions:
    """The partitions that are not idle. Every `now` is the wall clock; the fields are plain JSON."""

    active: dict[str, list[int]] = field(default_factory=dict)
    settling: list[list[int]] = field(default_factory=list)  # when a slowest time was passed, and that time

    def restart(self, now: int) -> None:
        """Time spent stopped makes no partition idle."""
        self.active = {name: [now, *rest] for name, (_, *rest) in self.active.items()}
        self.settling = [[now, reached] for _, reached in self.settling]

    def hear(self, name: str, rows: pa.Table, plan: Plan, now: int) -> None:
        """Takes a sighting of the partition's newest rows, of which there must be some."""
        time, visitor = witnesses(rows)
        lateness, latest = duration(plan.lateness), int(time.max())
        before = _Partition(*self.active.get(name, (now, BEGINNING, latest)))
        reached = front(time, visitor, lateness)
        if reached == BEGINNING:
            # Too few visitors to tell a stray time, so the next batch must bear out a leap.
            reached = min(latest, before.latest + lateness)
        self._pass(now)
        self.active[name] = [now, reached, latest]

    def slowest(self) -> tuple[int, str | None]:
        """The time that it has reached, and its name."""
        times = ((_Partition(*fields).reached, name) for name, fields in self.active.items())
        return min(times, default=(FOREVER, None))

    def limit(self, as_of: int, idle: int) -> int:
        """The time that all had reached SETTLE before `as_of`, but for those silent for `idle`."""
        self.active = {
            name: fields for name, fields in self.active.items() if as_of - _Partition(*fields).heard < idle
        }
        self.settling = [each for each in self.settling if each[0] + SETTLE > as_of]
        return min([self.slowest()[0], *(reached for _, reached in self.settling)])

    def _pass(self, now: int) -> None:
        if self.active and not (self.settling and self.settling[-1][0] == now):
            self.settling.append([now, self.slowest()[0]])
