"""What a backfill of files has to read, worked out before the job starts."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...transforms.check.roles import Present
from ...transforms.errors import UserError, listing
from ...transforms.tables.results import FORMAT_VERSION
from ..readers.files import File
from ..readers.parts import Part
from ..readers.rules import check_matches
from ..readers.surveying import survey
from ..state.changes import FileChanges, Task
from ..state.ledger import Ledger, learned_by
from ..state.manifest import Json, Saved
from .destination import Destination
from .reading import Bookkeeping

_BYTES_TO_MEASURE = 1 << 26  # by one worker at a time


@dataclass(frozen=True)
class Intake:
    work: list[Part | Bookkeeping]
    parts: int
    present: Present
    position: Json  # for the next run
    news: bool


def take_in(
    files: Sequence[File],
    skipped: list[str],
    destination: Destination,
    saved: Saved | None,
    *,
    complete: bool,
) -> Intake:
    plan = destination.plan
    if destination.read.entries and (gone := FileChanges(destination.read, plan, files).gone()):
        raise UserError(
            f"The results cannot be rebuilt, because files that they came from are gone: {listing(gone, 3)}. "
            "Restore them, or give an empty --state and --output."
        )
    if not saved:
        check_matches(files, plan)
    ledger = Ledger.saved_in(destination.state, saved) if saved and destination.state else Ledger()
    changes = FileChanges(ledger, plan, files, grow=bool(saved) and not complete)
    tasks = changes.tasks([*changes.unsettled(), *changes.withdrawn()])
    unread = [task.file for task in tasks if not task.known]

    position = saved.position if saved else {}
    begun = {file.name for file in unread if not file.start}
    read_before = [file for file in files if file.name not in begun] if ledger.entries else []
    found = survey(unread, plan, learned_by(position, ledger), read_before=read_before)
    position = {key: value for key, value in position.items() if key not in ("files", "serial", "columns")}

    is_copied = any(
        task.entry.repeats and not task.entry.was and task.file.name not in ledger.entries for task in tasks
    )
    is_outdated = saved is not None and saved.summary.get("format_version", FORMAT_VERSION) < FORMAT_VERSION
    books = _bookkeeping([task for task in tasks if saved or task.entry.repeats], skipped)
    return Intake(
        work=[*found.parts, *books],
        parts=len(found.parts),
        present=found.present,
        position=position | {"learned": found.learned.plain()},
        news=bool(unread) or is_copied or is_outdated,
    )


def _bookkeeping(tasks: list[Task], warnings: list[str]) -> list[Bookkeeping]:
    """Shares the tasks out among the workers."""
    books = [Bookkeeping([], warnings)]
    size = 0
    for task in tasks:
        size += task.file.size + (1 << 14)
        if size > _BYTES_TO_MEASURE:
            books.append(Bookkeeping([], []))
            size = 0
        books[-1].tasks.append(task)
    return books
