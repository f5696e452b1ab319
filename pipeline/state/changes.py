"""Compares the input with the ledger: what is new, what has moved or grown, and what is a copy."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ..readers.files import File, Unreadable
from ..readers.rules import path_values
from .checksums import AFRESH, Digest
from .contents import HEAD, Content, fingerprint, gives_same_rows
from .ledger import Entry, Ledger

_UNMEASURED = -1
_ABANDONED = 3600  # seconds after which nobody is taken to be writing a line


def changed(name: str) -> UserError:
    return UserError(
        f"{name}: has changed since it was read. Restore it and put new rows in a new file, {AFRESH}."
    )


def _moved(file: File, entry: Entry) -> UserError:
    return UserError(
        f"{file.name}: was read as {entry.name}, and would give other rows under its new name, because of "
        f"[[input.files]] or its folders. Move it back, or make the same entry match it, {AFRESH}."
    )


class Task(NamedTuple):
    """`file` has rows to read from its `start` to its `stop`, unless it is `known`.

    Whoever reads it completes the entry, so that the launcher need not go through whole files.
    """

    file: File
    entry: Entry
    known: bool = False
    begins: Digest | None = None  # what it has so far only been taken to begin with

    def measured(self, *, trusted_from: float = float("inf")) -> Entry:
        content, begins = Content(self.file), self.begins
        if begins and begins.length < trusted_from and content.digest(begins.length) != begins:
            raise changed(self.file.name)
        if self.entry.length != _UNMEASURED:
            return self.entry
        return self.entry._replace(**content.continued(begins or Digest(0, 0), self.file.stop)._asdict())


class _Overlap(NamedTuple):
    source: Entry | None  # the entry that has most of a file's content
    start: int | None  # where the rest starts; None if there is no rest
    begins: Digest | None = None


@dataclass
class FileChanges:
    """Works out what must be read of the `listed` files, which are all of the input.

    If it may still `grow`, unfinished lines are left.
    """

    ledger: Ledger
    plan: Plan
    listed: Sequence[File]
    grow: bool = False
    tolerant: bool = False  # a file that cannot be opened is set aside
    found: set[str] = field(default_factory=set)  # the entries whose content some file has

    def __post_init__(self) -> None:
        self._listed = {file.name: file for file in self.listed}
        self._allows_moves = False  # to a place where a file gives other rows
        self._new = Ledger()
        self._new_files: dict[str, File] = {}
        self._of_old_format = [
            entry for entry in self.ledger.entries.values() if entry.length and not entry.signs
        ]

    def unsettled(self) -> list[File]:
        """The files that are not plainly what the ledger says."""
        return [file for file in self.listed if not self._settled(file)]

    def withdrawn(self) -> list[File]:
        """Files that were set aside and then removed, as empty ones, whose tasks clear their faults."""
        entries = self.ledger.entries.values()
        return [File(entry.name, 0, 0) for entry in entries if entry.fault and entry.name not in self._listed]

    def tasks(self, files: Iterable[File]) -> list[Task]:
        """Refuses a file that was read and has changed. One that is gone is no fault."""
        tasks = list(map(self._task_or_aside, files))
        for task in tasks:
            old = self.ledger.entries.get(task.file.name)
            if old and old.length and not (old.repeats or task.entry.fault) and old.name not in self.found:
                raise changed(old.name)
        return tasks

    def gone(self) -> list[str]:
        """The files that were read, and are now neither there nor anywhere else."""
        self._allows_moves = True
        for file in self.listed:
            self._task(file)
        entries = self.ledger.entries.values()
        there = self.found | self._listed.keys() | {file.path for file in self.listed}
        return [entry.name for entry in entries if entry.length and entry.name not in there]

    def _settled(self, file: File) -> bool:
        entry = self.ledger.entries.get(file.name)
        if not entry or not entry.describes(file):
            return False
        if entry.fault:
            return self.tolerant
        return bool(entry.signs or not entry.length) and not (entry.unfinished and self._whole(file))

    def _whole(self, file: File) -> bool:
        return not self.grow or time.time() - file.modified > _ABANDONED

    def _task_or_aside(self, file: File) -> Task:
        if not file.size and (entry := self.ledger.entries.get(file.name)):
            self.found.add(entry.name)
            return Task(file, entry._replace(fault=""), known=True)
        try:
            return self._task(file)
        except Unreadable as error:
            if not self.tolerant:
                raise
            return Task(file, self.aside(file, error), known=True)

    def aside(self, file: File, error: UserError | str) -> Entry:
        entry = self.ledger.entries.get(file.name) or Entry(file.name, 0, 0)
        return entry._replace(size=file.size, modified=file.modified, fault=str(error))

    def _task(self, file: File) -> Task:
        content = Content(file)
        entry = Entry(
            name=file.name,
            size=file.size,
            modified=file.modified,
            length=_UNMEASURED,
            signs=content.signs,
            values=f"{file.assignments:d}{path_values(file, self.plan)}",
            path="" if file.path == file.name else file.path,
        )
        source, start, begins = self._overlap(content)
        if source and source.name != file.name and self._intact(source):
            entry = entry._replace(repeats=source.name)
        elif source:
            entry = entry._replace(repeats=source.repeats, was=source.name)
        stop = None
        if start is not None and file.grows and not file.compressed:
            stop = (
                file.size if self._whole(file) else max(start, content.finished(self.plan, grown=start > 0))
            )
            entry = entry._replace(unfinished=stop < file.size, signs=entry.signs[: stop.bit_length()])
        if start is None and source and source.length == file.size and not file.compressed:
            entry = entry._replace(**source.digest._asdict())
        elif len(content.head) < HEAD or (start is None and source and source.signs):
            entry = entry._replace(**content.digest(stop)._asdict())
        self._new.put(entry._replace(was=""))
        self._new_files[file.name] = replace(file, stop=stop)
        if start is None:
            return Task(file, entry, known=True)
        return Task(replace(file, start=start, stop=stop), entry, start == stop, begins)

    def _intact(self, entry: Entry) -> bool:
        """Whether a file of its name is still there, and begins as it did."""
        if not (file := self._listed.get(entry.name)):
            return False
        return entry.describes(file) or Content(file).signs[: len(entry.signs)] == entry.signs

    def _overlap(self, content: Content) -> _Overlap:
        own = self.ledger.entries.get(content.file.name)
        if same := self._of_format_1(content):
            self.found.add(same.name)
            return _Overlap(same, None)
        earlier = self.ledger.alike(content.signs)
        if own and own.length and not own.signs:
            earlier.append(own)
        overlaps = [_Overlap(None, 0)]
        moved_away = None
        for entry in earlier:
            follows = self._after(entry, content, saved=True)
            if not (overlap := follows or self._within(entry, content)):
                continue
            if entry is own or gives_same_rows(content.file, entry.place, self.plan):
                overlaps.append(overlap)
                self.found.update([entry.name] if follows else [])
            elif content.has_rows and not self._intact(entry):
                moved_away = entry
        for entry in map(self._measured, self._new.alike(content.signs)):
            overlap = self._after(entry, content, saved=False) or self._within(entry, content)
            if overlap and gives_same_rows(content.file, entry.place, self.plan):
                overlaps.append(overlap)
        if moved_away and self._allows_moves:
            self.found.add(moved_away.name)
        elif moved_away and len(overlaps) == 1:
            raise _moved(content.file, moved_away)

        def preference(overlap: _Overlap) -> tuple[float, bool, bool]:
            source, start = overlap.source, float("inf") if overlap.start is None else overlap.start
            return start, source is own, bool(source and source.name not in self._listed)

        return max(overlaps, key=preference)

    def _after(self, entry: Entry, content: Content, *, saved: bool) -> _Overlap | None:
        """If `content` begins with all that the entry stands for."""
        file, large = content.file, saved and entry.length > HEAD
        # A move keeps size and time, and to check more would be to read every file of a renamed folder.
        if large and entry.describes(file) and not entry.unfinished and not self._intact(entry):
            return _Overlap(entry, None)
        grown = large and entry.name == file.name and entry.length < file.size and not file.compressed
        if not (grown or content.digest(entry.length) == entry.digest):
            return None
        if len(content.around(entry.length)) < 2:
            return _Overlap(entry, None)
        if self._may_go_on(content, entry):
            return _Overlap(entry, entry.length, entry.digest if grown else None)
        return None

    def _may_go_on(self, content: Content, entry: Entry) -> bool:
        """A header alone is the start of any file, and makes none a copy."""
        rows = entry.name == content.file.name or content.head[: entry.length].rstrip().count(b"\n")
        return bool(content.file.grows and rows and content.breaks_at(entry.length))

    def _within(self, entry: Entry, content: Content) -> _Overlap | None:
        """If `content` is the start of what has been read of another file that is still there."""
        has_rows = content.file.grows and content.has_rows
        if entry.name == content.file.name or not (has_rows and self._intact(entry)):
            return None
        other, digest = Content(self._listed[entry.name]), content.digest()
        if (
            digest.length < entry.length
            and other.digest(digest.length) == digest
            and other.breaks_at(digest.length)
        ):
            return _Overlap(entry, None)
        return None

    def _measured(self, entry: Entry) -> Entry:
        if entry.length != _UNMEASURED:
            return entry
        file = self._new_files[entry.name]
        self._new.put(entry := entry._replace(**Content(file).digest(file.stop)._asdict()))
        return entry

    def _of_format_1(self, content: Content) -> Entry | None:
        file = content.file
        for entry in self._of_old_format:
            if entry.name == file.path and entry.describes(file):
                return entry
        if sized := [entry for entry in self._of_old_format if entry.size == file.size]:
            checksum = fingerprint(file)[2]
            if same := [entry for entry in sized if entry.checksum == checksum]:
                return same[0]
        if self._of_old_format and file.compressed:
            return next((entry for entry in self._of_old_format if entry.digest == content.digest()), None)
        return None
