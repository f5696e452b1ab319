"""What a run needs of its input. pipeline/sources/ holds the kinds of source."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ...transforms.check.roles import Present
from ...transforms.errors import UserError
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Cutoff
from ..readers.rules import Overrides
from ..state.checkpoint import Checkpoint, Saved
from .destination import Destination

if TYPE_CHECKING:
    import apache_beam as beam


@dataclass(frozen=True)
class Sample:
    """The first rows of one file or table, with a column of strings for each column and path.

    A CSV file that is not `headed` has the columns "1", "2" and so on. `entry` is a database's name
    for the table, which an entry of [[input.tables]] would have. An `unlisted` table needs such an entry.
    """

    name: str
    table: pa.Table
    overrides: Overrides = field(default_factory=Overrides)
    headed: bool = True
    entry: str | None = None
    unlisted: bool = False


@dataclass(frozen=True)
class Backlog:
    """What a backfill has to read, as far as that is known before the job starts."""

    read: Callable[[Layout], AbstractContextManager["beam.PTransform"]]  # gives stage 1
    present: Present
    parts: int = 0
    size: int | None = None  # in bytes of files, or their like
    resumed: Saved | None = None  # the saved state, with the position that this run will have reached
    is_new: bool = True


class Source:
    """An input of any kind. Its `str` is saved with the state, so that no other source carries on from that.

    A subclass says what it can do, and has the method for each.
    """

    can_backfill = False
    can_resume = False  # from saved state
    can_follow = False
    local_runner: str | None = None  # which Beam runner follows it, if the default cannot

    def paths(self) -> Sequence[str]:
        """The files and folders that the workers must reach."""
        return ()

    def check(self, *, live: bool) -> None:
        """Raises UserError, before anything is written, if the source is not there."""

    def sample(self, rows: int, most: int = 20) -> list[Sample]:
        """About `rows` rows in all, from at most `most` files or tables."""
        raise UserError(
            f"A stream cannot be sampled. Save some events of {self} as JSON Lines, and give those."
        )

    def backlog(
        self, destination: Destination, saved: Saved | None, cutoff: Cutoff, *, in_process: bool
    ) -> AbstractContextManager[Backlog]:
        """Works out what a backfill must read: all of the source, or what `saved` lacks."""
        raise NotImplementedError

    def check_rebuild(self, position: dict[str, Any]) -> None:
        """Raises UserError if rows that had been read up to `position` are gone."""

    def follow(self, layout: Layout, checkpoint: Checkpoint) -> "beam.PTransform":
        """Gives stage 1 of a live run."""
        raise NotImplementedError
