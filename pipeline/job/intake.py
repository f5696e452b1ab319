"""What a backfill of files has to read, worked out before the job starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...transforms.check.roles import Present, check_columns, wanted
from ...transforms.errors import UserError, listing
from ...transforms.plan import Plan
from ...transforms.tables.results import FORMAT_VERSION
from ..readers.files import File
from ..readers.parts import Part, survey
from ..readers.rules import check_matches
from ..state.checkpoint import AFRESH, Saved
from ..state.ledger import Ledger
from ..state.sifting import Sieve
from .destination import Destination
from .reading import Bookkeeping

_BYTES_TO_MEASURE = 1 << 26  # by one worker at a time


@dataclass(frozen=True)
class Intake:
    work: list[Part | Bookkeeping]
    parts: int
    present: Present
    position: dict[str, Any]  # for the next run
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
    if gone := destination.read.entries and Sieve(destination.read, plan, files).gone():
        raise UserError(
            f"The results cannot be rebuilt, because files that they came from are gone: {listing(gone, 3)}. "
            "Restore them, or give an empty --state and --output."
        )
    if not saved:
        check_matches(files, plan)
    ledger = Ledger.saved_in(destination.state, saved) if saved and destination.state else Ledger()
    sieve = Sieve(ledger, plan, files, grow=bool(saved) and not complete)
    tasks = sieve.tasks([*sieve.doubtful(), *sieve.withdrawn()])
    unread = [task.file for task in tasks if not task.known]

    position = {key: value for key, value in saved.position.items() if key != "files"} if saved else {}
    earlier, columns = position.get("serial", len(ledger.entries)), position.get("columns", [])
    parts, found = survey(unread, plan, earlier, known=columns)
    present = _present(plan, unread or files, found, columns)
    position |= {
        "serial": earlier + len(unread),
        "columns": [it for it in wanted(plan) if it in {*columns, *found}],
    }

    books, size = [Bookkeeping([], skipped)], 0
    for task in (task for task in tasks if saved or task.entry.repeats):
        if (size := size + task.file.size + (1 << 14)) > _BYTES_TO_MEASURE:
            books, size = [*books, Bookkeeping([], [])], 0
        books[-1].tasks.append(task)
    copied = any(
        task.entry.repeats and not task.entry.was and task.file.name not in ledger.entries for task in tasks
    )
    outdated = saved is not None and saved.summary.get("format_version", FORMAT_VERSION) < FORMAT_VERSION
    return Intake([*parts, *books], len(parts), present, position, bool(unread) or copied or outdated)


def _present(plan: Plan, files: Sequence[File], found: list[str], earlier: list[str]) -> Present:
    """Checks the columns of all files so far."""
    source = files[0].name + (f" and {len(files) - 1:,} more" if files[1:] else "")
    present = check_columns(plan, [*dict.fromkeys([*earlier, *found])], source)
    if earlier and present != check_columns(plan, earlier, source):
        raise UserError(
            f"{source}: has a timestamp, visitor or experiment column that earlier files lacked. "
            f"Remove it, {AFRESH}."
        )
    return present
