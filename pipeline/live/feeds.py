"""What a live source reads. A *round* takes all that a feed held when the round began."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

from ...transforms.check.events import Checked
from ...transforms.steps.messages import Message

Position = dict[str, Any]
UNSAVED = "unsaved"  # what a position holds only until its step is saved, and never in a mark
MORE = "more"  # in a position: the round left some of the backlog, so no window may close


class Batch(NamedTuple):
    checked: Checked
    partition: str | None = None


class Feed(Protocol):
    """Its `str` is saved with the state, so that no other source carries on from that.

    One worker begins a round and divides it into shares. Any worker reads a share. The first then takes
    back what came of each, and divides what is left of the round.
    """

    idle: int = 0  # how long a silent partition holds the windows open

    def begin(self, position: Position, now: int) -> list[Any] | None:
        """The work of a new round, as plain JSON; None while the feed cannot be reached."""
        ...

    def divide(self, position: Position, work: list[Any], readers: int) -> list[Any]:
        """Some of `work`, in at most as many shares as there are `readers`."""
        ...

    def read_share(self, share: Any, closed: int) -> tuple[list[Batch], Any]:
        """The share's rows, and its outcome as plain JSON. May raise ConnectionError."""
        ...

    def take_back(self, position: Position, work: list[Any], outcomes: list[Any]) -> list[Message]:
        """Moves `position` on, and removes from `work` what is done.

        The messages have what else must be saved in the same step as the rows.
        """
        ...

    def read(self, position: Position, work: list[Any], closed: int) -> Iterator[Checked | Message]:
        """Does some of `work` as the only reader."""
        (share,) = self.divide(position, work, 1)
        batches, outcome = self.read_share(share, closed)
        messages = self.take_back(position, work, [outcome])
        yield from (batch.checked for batch in batches)
        yield from messages
