"""What a live source reads. A *round* takes all that a feed held when the round began."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field
from typing import Any, NamedTuple, Protocol

from ...transforms.check.events import Checked
from ...transforms.check.roles import UNSEEN
from ...transforms.plan import Plan
from ...transforms.steps.messages import ANY_STEP, Message
from ...transforms.tables.instants import SECOND
from .. import storage
from ..readers.files import File, Unreadable
from ..readers.parts import list_inputs, read_part
from ..readers.surveying import survey
from ..state.changes import FileChanges, Task
from ..state.checkpoint import Checkpoint
from ..state.ledger import Entry, Ledger, learned_by

Position = dict[str, Any]
UNSAVED = "unsaved"  # what a position holds only until its step is saved, and never in a mark
MORE = "more"  # in a position: the round left some of the backlog, so no window may close

_BYTES_AT_A_TIME = 1 << 24
_FILES_IN_A_STEP = 5000
_PATIENCE = 30 * SECOND  # with a new file that keeps growing
_TRUSTED = 1 << 26  # bytes from which a growing file's start is not checked again at each turn


class Feed(Protocol):
    """Its `str` is saved with the state, so that no other source carries on from that."""

    def begin(self, position: Position, now: int) -> list[Any] | None:
        """The work of a new round, as plain JSON; None while the feed cannot be reached."""
        ...

    def read(self, position: Position, work: list[Any], closed: int) -> Iterator[Checked | Message]:
        """Does some of `work`, removes that from it, and moves `position` on. May raise ConnectionError.

        A message has what else must be saved in the same step as the rows.
        """
        ...


class _Wait(NamedTuple):
    file: File
    noticed: int
    changed: int


@dataclass
class FileFeed:
    """The ledger is the saved one and the position's unsaved entries, so a position stays small."""

    inputs: Sequence[str]
    plan: Plan
    checkpoint: Checkpoint | None = None
    _waits: dict[str, _Wait] = field(default_factory=dict)
    _ledger: Ledger = field(default_factory=Ledger)
    _entered: int | None = None  # the position's count of entries when `_ledger` was last right
    _listed: list[File] = field(default_factory=list)
    _tasks: dict[File, Task] = field(default_factory=dict)
    _skipped: dict[str, bool] = field(default_factory=dict)  # each warning, and whether it has been given

    def __str__(self) -> str:
        return "files"

    def begin(self, position: Position, now: int) -> list[Any] | None:
        if position.get(UNSAVED) and self.checkpoint:
            saved = self.checkpoint.current().position.get("entered", 0)
            position[UNSAVED] = [row for row in position[UNSAVED] if Entry(*row).order > saved]
        if any(
            storage.is_local(place) and not glob.has_magic(place) and not os.path.exists(place)
            for place in self.inputs
        ):
            return None  # a mount that is away is not silence
        changes = self._changes(position, listed=None)
        self._tasks, before = {}, self._waits
        self._waits = {file.name: _waited(before.get(file.name), file, now) for file in changes.unsettled()}
        ready = [wait.file for wait in self._waits.values() if self._is_ready(wait, now)]
        if any(file.size < self._ledger.entries.get(file.name, file).size for file in ready):
            ready = [
                wait.file for wait in self._waits.values()
            ]  # a rotated log's old rows are in another file
        ready += changes.withdrawn()
        room = _FILES_IN_A_STEP - len(position.get(UNSAVED, ()))
        position[MORE] = len(ready) > room
        return [astuple(file) for file in ready[:room]]

    def read(self, position: Position, work: list[Any], closed: int) -> Iterator[Checked | Message]:
        files = [File(*fields) for fields in work]
        changes = self._changes(position, self._listed or None)
        if not self._tasks.keys() >= set(files):
            self._tasks = dict(zip(files, changes.tasks(files), strict=True))
        size = 0
        notes = Message(ANY_STEP)
        while work and size < _BYTES_AT_A_TIME:
            task = self._tasks[file := File(*work.pop(0))]
            size += 0 if task.known else file.size - task.file.start
            try:
                # All of a file or none of it, so that a mended one can be read from the same place.
                entry = task.measured(trusted_from=_TRUSTED)
                batches = [] if task.known else self._batches(task.file, position, closed)
            except Unreadable as error:
                batches, entry = [], changes.aside(file, error)
            self._enter(position, entry, notes)
            self._waits.pop(file.name, None)
            yield from batches
        notes.tally["warnings"].update(warning for warning, given in self._skipped.items() if not given)
        self._skipped = dict.fromkeys(self._skipped, True)
        yield notes

    def _batches(self, file: File, position: Position, closed: int) -> list[Checked]:
        found = survey([file], self.plan, learned_by(position, self._ledger), live=True)
        batches = [checked for part in found.parts for checked in read_part(part, self.plan, UNSEEN, closed)]
        learned = found.learned
        for checked in batches:
            learned = learned.with_tally(checked.tally)
        position["learned"] = learned.plain()
        return batches

    def _changes(self, position: Position, listed: list[File] | None) -> FileChanges:
        if self._entered != position.get("entered", 0):
            checkpoint, self._entered = self.checkpoint, position.get("entered", 0)
            self._ledger = (
                Ledger.saved_in(checkpoint.folder, checkpoint.current()) if checkpoint else Ledger()
            )
            self._tasks = {}
            for row in position.get(UNSAVED, ()):
                self._ledger.put(Entry(*row))
        if listed is None:
            skipped: list[str] = []
            self._listed = list_inputs(self.inputs, self.plan, missing_ok=True, skipped=skipped)
            self._skipped = dict.fromkeys(skipped, False) | self._skipped
        return FileChanges(self._ledger, self.plan, self._listed, grow=True, tolerant=True)

    def _is_ready(self, wait: _Wait, now: int) -> bool:
        """A file that is still being written keeps changing. A log that is appended to never stops."""
        if now - wait.changed >= SECOND:
            return True
        entry = self._ledger.entries.get(wait.file.name)
        if now - wait.noticed < (SECOND if entry and entry.length else _PATIENCE):
            return False
        with suppress(Unreadable):
            return wait.file.grows and not wait.file.compressed
        return False

    def _enter(self, position: Position, entry: Entry, notes: Message) -> None:
        self._entered = position["entered"] = position.get("entered", 0) + 1
        entry = entry._replace(order=self._entered)
        position.setdefault(UNSAVED, []).append(list(entry))
        self._ledger.put(entry)
        notes.ledger.append(entry)


def _waited(wait: _Wait | None, file: File, now: int) -> _Wait:
    if wait is None:
        return _Wait(file, now, now)
    return wait if wait.file == file else _Wait(file, wait.noticed, now)
