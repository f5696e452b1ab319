"""A followed folder as the feed of a live run."""

import glob
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from typing import Any, NamedTuple

from ...transforms.check.events import Checked
from ...transforms.check.roles import UNSEEN
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.steps.messages import ANY_STEP, Message
from ...transforms.tables.instants import SECOND
from .. import storage
from ..readers.files import File, Unreadable
from ..readers.learned import Learned
from ..readers.parts import Part, list_inputs, read_part
from ..readers.surveying import survey
from ..state.changes import FileChanges, Task
from ..state.checkpoint import Checkpoint
from ..state.contents import Content
from ..state.ledger import Entry, Ledger, learned_by
from .feeds import MORE, UNSAVED, Batch, Feed, Position

_BYTES_IN_A_SHARE = 1 << 24
_FILES_AT_A_TIME = 500  # since each is surveyed, and that must not outlast a runner's patience
_FILES_IN_A_STEP = 5000
_PATIENCE = 30 * SECOND  # with a new file that keeps growing
_TRUSTED = 1 << 26  # bytes from which a growing file's start is not checked again at each turn


class _Reading(NamedTuple):
    """One file of a share. `aside` is its entry, but for the fault, if it proves unreadable."""

    task: Task
    aside: Entry
    parts: Sequence[Part] = ()
    learned: Learned | None = None


class _Outcome(NamedTuple):
    """What came of one file, as plain JSON. One that was replaced meanwhile has no entry."""

    entry: list[Any] | None
    learned: dict[str, Any] | None
    gave_rows: bool


class _Wait(NamedTuple):
    file: File
    noticed: int
    changed: int


@dataclass
class FileFeed(Feed):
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

    def divide(self, position: Position, work: list[Any], readers: int) -> list[list[_Reading]]:
        """Neighbouring files share a reader, so that the outcomes come back in the order of `work`."""
        files = [File(*fields) for fields in work]
        changes = self._changes(position, self._listed or None)
        if not self._tasks.keys() >= set(files):
            self._tasks = dict(zip(files, changes.tasks(files), strict=True))
        tasks = [self._tasks[file] for file in files[:_FILES_AT_A_TIME]]
        sizes = [0 if task.known else max(task.file.size - task.file.start, 1) for task in tasks]
        most = min(_BYTES_IN_A_SHARE, sum(sizes) // readers + 1)
        learned = learned_by(position, self._ledger)
        shares: list[list[_Reading]] = [[]]
        filled = 0
        for task, size in zip(tasks, sizes, strict=True):
            if filled >= most:
                if len(shares) == readers:
                    break
                shares.append([])
                filled = 0
            reading = self._surveyed(task, changes.aside(task.file, ""), learned)
            learned = reading.learned or learned
            shares[-1].append(reading)
            filled += size
        return shares

    def read_share(self, share: list[_Reading], closed: int) -> tuple[list[Batch], Any]:
        batches, outcomes = [], []
        for reading in share:
            own, entry, learned = self._read_file(reading, closed)
            batches += map(Batch, own)
            outcomes.append(_Outcome(entry and list(entry), learned and learned.plain(), bool(own)))
        return batches, outcomes

    def take_back(self, position: Position, work: list[Any], outcomes: list[Any]) -> list[Message]:
        self._load_ledger(position)  # another worker may have divided the work
        notes, unread = Message(ANY_STEP), set()
        for outcome in (_Outcome(*each) for share in outcomes for each in share):
            name = File(*work.pop(0)).name
            entry = Entry(*outcome.entry) if outcome.entry else None
            if entry and not entry.fault and entry.repeats in unread:
                # It was taken for a copy of rows that have not been read after all.
                if outcome.gave_rows:
                    raise UserError(f"{entry.repeats}: changed while it was read. Run the command again.")
                entry = None
            if not entry or entry.fault:
                unread.add(name)
            if entry:
                self._waits.pop(name, None)
                self._enter(position, entry, notes)
            if entry and outcome.learned:
                before, found = learned_by(position, self._ledger), Learned.of(outcome.learned)
                position["learned"] = replace(before.with_clues(found.clues), files=found.files).plain()
        if unread and work:
            # The round's other files may have been taken for copies too, so a new round looks again.
            work.clear()
            position[MORE] = True
        notes.tally["warnings"].update(warning for warning, given in self._skipped.items() if not given)
        self._skipped = dict.fromkeys(self._skipped, True)
        return [notes]

    def _read_file(
        self, reading: _Reading, closed: int
    ) -> tuple[list[Checked], Entry | None, Learned | None]:
        """All of a file or none of it, so that a mended one can be read from the same place."""
        task, aside, parts, learned = reading
        try:
            entry = task.measured(trusted_from=_TRUSTED)
            batches = [checked for part in parts for checked in read_part(part, self.plan, UNSEEN, closed)]
        except UserError as error:
            if _is_replaced(task):
                return [], None, None
            if not isinstance(error, Unreadable):
                raise
            return [], aside._replace(fault=str(error)), None
        if _is_replaced(task):
            return [], None, None
        for checked in batches:
            learned = learned and learned.with_tally(checked.tally)
        return batches, entry, learned

    def _surveyed(self, task: Task, aside: Entry, learned: Learned) -> _Reading:
        if task.known:
            return _Reading(task, aside)
        try:
            found = survey([task.file], self.plan, learned, live=True)
        except Unreadable as error:
            return _Reading(Task(task.file, aside._replace(fault=str(error)), known=True), aside)
        return _Reading(task, aside, found.parts, found.learned)

    def _load_ledger(self, position: Position) -> None:
        if self._entered != position.get("entered", 0):
            checkpoint, self._entered = self.checkpoint, position.get("entered", 0)
            self._ledger = (
                Ledger.saved_in(checkpoint.folder, checkpoint.current()) if checkpoint else Ledger()
            )
            self._tasks = {}
            for row in position.get(UNSAVED, ()):
                self._ledger.put(Entry(*row))

    def _changes(self, position: Position, listed: list[File] | None) -> FileChanges:
        self._load_ledger(position)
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


def _is_replaced(task: Task) -> bool:
    """Whether the file no longer begins as it did when the round began, as when a log is rotated."""
    try:
        signs = task.entry.signs
        return not task.known and Content(task.file).signs[: len(signs)] != signs
    except Unreadable:
        return False


def _waited(wait: _Wait | None, file: File, now: int) -> _Wait:
    if wait is None:
        return _Wait(file, now, now)
    return wait if wait.file == file else _Wait(file, wait.noticed, now)
