"""Looks at the heads of the files on the launcher, and divides them into parts for the workers."""

from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace

from ...transforms.check import roles
from ...transforms.check.roles import UNSEEN, Present
from ...transforms.check.spelling import match_names
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from .. import storage
from .files import File, Unreadable
from .learned import Learned
from .local_forms import read_heads
from .parts import Part, grouped
from .pieces import Piece, amounts_of, divide, wanted_by
from .rules import overrides_for
from .sampling import varied
from .search import check_entries, columns_of

_REQUESTS = 16  # at a time, for the heads of remote files
_REVISITED_FILES = 30


@dataclass(frozen=True)
class Survey:
    """The `parts` to read, the optional columns that are `present`, and all that is `learned` so far."""

    parts: list[Part]
    present: Present
    learned: Learned


def survey(
    files: Sequence[File],
    plan: Plan,
    learned: Learned | None = None,
    *,
    read_before: Sequence[File] = (),
    live: bool = False,
) -> Survey:
    """Surveys the new `files`, which are read as if in one run with those that gave `learned`.

    If the plan needs a column that `learned` lacks, it is sought in the files `read_before` as well. A `live`
    run cannot know which columns are still to come, and so requires none.

    Raises Unreadable for a broken file. Raises UserError for a missing column, and if the new files show
    that earlier ones were misread.
    """
    learned = learned or Learned()
    wanted = roles.wanted(plan)
    if live:
        parts, after = divide_input(files, plan, learned, known=wanted)
        return Survey(parts, UNSEEN, replace(after, columns=learned.columns))

    earlier = match_names(learned.columns, wanted)
    if read_before and not (earlier and roles.required(plan).keys() <= set(earlier)):
        earlier += _columns_in(read_before, plan, earlier)
    parts, after = divide_input(files, plan, learned, known=earlier)
    columns = list(dict.fromkeys([*earlier, *after.columns]))
    source = _source(files or read_before)
    present = roles.check_columns(plan, columns, source)
    role = roles.roles(plan)
    added = set(columns) - set(earlier)
    if earlier and added & {role["timestamp"], role.get("visitor"), role["experiment"]}:
        raise UserError(
            f"{source}: has a timestamp, visitor or experiment column that earlier files lacked. "
            "Remove it, or start afresh with --rebuild."
        )
    return Survey(parts, present, replace(after, columns=columns))


def divide_input(
    files: Sequence[File], plan: Plan, learned: Learned, known: Collection[str]
) -> tuple[list[Part], Learned]:
    """The parts of `files`, and `learned` with their clues and with their columns in place of its own.

    The `known` columns are not looked for. If one that the plan needs is missing, the columns include the
    paths that some rows show.
    """
    wanted = wanted_by(plan)
    groups = grouped(_pieces_by_file(files, plan), first_serial=learned.files)
    pieces = [piece for group in groups for piece in group]
    if not learned.files and not known:
        check_entries(pieces, wanted)
    columns, search = columns_of(pieces, plan, wanted, known)

    dated = plan.input.date_order or plan.input.timestamp_format
    timestamp = None if dated else roles.roles(plan)["timestamp"]
    amounts = () if plan.input.decimal else amounts_of(plan)
    forms = read_heads(pieces, timestamp, amounts, learned.clues)
    settings = plan.input.model_copy(update=forms.settled())

    parts = [Part([], settings, search=search)] if search else []
    parts += [Part(group, settings, forms) for group in groups]
    after = replace(learned, files=learned.files + len(files), columns=columns)
    return parts, after.with_clues(forms.clues())


def _pieces_by_file(files: Sequence[File], plan: Plan) -> list[list[Piece]]:
    wanted = wanted_by(plan)

    def pieces_of(file: File) -> list[Piece]:
        return divide(file, wanted, plan.input.encoding, overrides=overrides_for(file, plan))

    if all(storage.is_local(file.path) for file in files):
        return list(map(pieces_of, files))
    with ThreadPoolExecutor(_REQUESTS) as pool:
        return list(pool.map(pieces_of, files))


def _columns_in(files: Sequence[File], plan: Plan, known: Collection[str]) -> list[str]:
    """The columns that the heads of some of `files` show."""
    pieces = []
    for file in varied(files, _REVISITED_FILES):
        with suppress(Unreadable):  # its rows are counted already
            pieces += _pieces_by_file([file], plan)[0]
    columns, search = columns_of(pieces, plan, wanted_by(plan), known)
    return list(search.found) if search else columns


def _source(files: Sequence[File]) -> str:
    if not files:
        return "The input"
    return files[0].name + (f" and {len(files) - 1:,} more" if files[1:] else "")
