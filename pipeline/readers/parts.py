"""Lists the input, groups its pieces into parts for the workers, and reads one part."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...transforms.check import paths, roles
from ...transforms.check.events import Checked
from ...transforms.check.roles import Present
from ...transforms.check.rows import Origin, check, rejection
from ...transforms.errors import UserError
from ...transforms.plan import Input, Plan
from ...transforms.tables.columns import concat
from ...transforms.tables.instants import BEGINNING
from ...transforms.tables.kernels import pc
from ...transforms.tables.tally import Tally
from .files import File, list_files
from .local_forms import Forms
from .notes import without_notes
from .pieces import Piece, Raw, amounts_of, read_raw, wanted_by
from .search import Search, source_of

_BATCH_ROWS = 1 << 18
_SMALL_ROWS = 1 << 14
_PART_BYTES = 1 << 23  # small files share a part, because each batch has a fixed cost
_AMPLE_BYTES = 1 << 29  # of input, from which blocks of text share one too, and still leave no worker idle


@dataclass(frozen=True)
class Part:
    """One worker's share of the input. `settings` are the plan's, with what the survey found out.

    What the launcher could not finish without reading whole files is left in `forms` and `search`.
    """

    pieces: list[Piece]
    settings: Input
    forms: Forms | None = None
    search: Search | None = None


def list_inputs(
    inputs: Sequence[str], plan: Plan, *, missing_ok: bool = False, skipped: list[str] | None = None
) -> list[File]:
    """The log's files, and then those of the plan's assignments.

    Each manifest or note that is passed over adds a warning to `skipped`. An input without files raises
    UserError, unless `missing_ok`.
    """
    notes: list[str] = []
    files = without_notes(list_files(inputs, missing_ok=missing_ok), inputs, plan, notes)
    if not files and not missing_ok:
        raise UserError(
            " ".join([f"{inputs[0]}: the log is empty. Give a file with rows in it.", *notes[:3]])
        )
    tables = [plan.input.assignments] if plan.input.assignments else []
    assigned = without_notes(list_files(tables, assignments=True), tables, plan, notes)
    if skipped is not None:
        skipped += notes
    taken = {table.path for table in assigned}
    return [file for file in files if file.path not in taken] + assigned


def grouped(pieces_by_file: list[list[Piece]], first_serial: int) -> list[list[Piece]]:
    """The pieces in groups, one for each part, each piece with the serial number of its file."""
    is_ample = sum(pieces[0].file.size for pieces in pieces_by_file) > _AMPLE_BYTES
    blocks_in_a_part = 4 if is_ample else 1
    groups: list[list[Piece]] = [[]]
    size = 0
    for serial, pieces in enumerate(pieces_by_file, first_serial):
        for piece in pieces:
            if size >= _PART_BYTES:
                groups.append([])
                size = 0
            groups[-1].append(replace(piece, serial=serial))
            if len(pieces) == 1:
                size += (piece.file.stop or piece.file.size) - piece.file.start
            else:
                size += _PART_BYTES // (1 if piece.block is None else blocks_in_a_part)
    return groups


class _Rows(NamedTuple):
    """Raw rows, the piece that they come from, and the plan by which to check them."""

    piece: Piece
    raw: Raw
    plan: Plan


def read_part(part: Part, plan: Plan, present: Present, closed: int = BEGINNING) -> Iterator[Checked]:
    """Stage 1 for one part, a batch at a time. Rows before `closed` are rejected as late."""
    sought = wanted_by(plan)
    if part.search:
        part.search.finish(plan, sought)
    held: list[_Rows] = []
    rows = 0
    for piece in part.pieces:
        for raw in read_raw(piece, sought):
            _refuse_unmet(raw, plan, present)
            held.append(_Rows(piece, raw, _plan_for(part, piece, raw, plan)))
            rows += len(raw.table) + len(raw.parsed.bad if raw.parsed else ())
            if rows >= _BATCH_ROWS:
                yield _with_clues(_check_batch(held, present, closed), part)
                held, rows = [], 0
    if held:
        yield _with_clues(_check_batch(held, present, closed), part)


def _with_clues(checked: Checked, part: Part) -> Checked:
    for clue in part.forms.clues() if part.forms else ():
        clue.tell(checked.tally)
    return checked


def _refuse_unmet(raw: Raw, plan: Plan, present: Present) -> None:
    """The launcher saw only the heads of JSON files, and these columns change how every row is read."""
    for role, name in roles.roles(plan).items() if raw.from_json else ():
        if getattr(present, role, None) is False and name in raw.from_json:
            raise UserError(
                f"{raw.origin.source}: has the column {name!r}, which the first lines of the log lack. "
                f'Add {role} = "{name}" under [columns].'
            )


def _plan_for(part: Part, piece: Piece, raw: Raw, plan: Plan) -> Plan:
    values = part.forms.for_rows(piece, raw, part.pieces) if part.forms else {}
    if piece.format != "csv":
        values["decimal"] = None
    settings = part.settings.model_copy(update=values)
    if dict(settings) != dict(plan.input):  # a copy must work out its measurements again
        plan = plan.model_copy(update={"input": settings})
    return piece.overrides.plan(plan)


def _check_batch(held: list[_Rows], present: Present, closed: int) -> Checked:
    def one(rows: _Rows) -> Checked:
        piece = rows.piece
        checked = check_raw(rows.raw, rows.plan, present, closed, assignments=piece.file.assignments)
        if piece.encoding == "cp1252" and not rows.plan.input.encoding:
            checked.tally["not_utf8"][piece.file.name] += 1
        return checked

    def together(run: list[_Rows]) -> list[Checked]:
        # Small files are checked as one. Only if there is something to report must it be traced to its file.
        if len(run) > 1 and present.visitor:
            table = concat(rows.raw.table for rows in run)
            raw = Raw(
                table,
                Origin(source_of([rows.piece for rows in run]), np.arange(len(table))),
                None,
                run[0].raw.from_json,
            )
            with suppress(UserError):
                checked = one(run[0]._replace(raw=raw))
                if not (len(checked.rejected) or checked.tally["valueless"] or checked.tally["float_ids"]):
                    return [checked]
        return [one(rows) for rows in run]

    return _joined([checked for _, run in groupby(held, _likeness) for checked in together(list(run))])


def _likeness(rows: _Rows) -> object:
    """Equal for neighbours that can be checked as one without losing a warning about either."""
    piece, raw, plan = rows
    parsed, table = raw.parsed, raw.table
    flawed = parsed and (len(parsed.bad) or parsed.nested or parsed.swallowing or piece.encoding == "cp1252")
    if flawed or piece.file.assignments or not 0 < len(table) < _SMALL_ROWS:
        return object()
    empty, time_form = [], None
    if parsed:  # text has no types to tell its files apart
        texts = (column for column in table.columns if column.type == pa.string())
        empty = [not pc.max(pc.binary_length(column)).as_py() for column in texts]
        if (name := roles.roles(plan)["timestamp"]) in table.column_names:
            time_form = re.sub(r"[\d.]", "", str(table[name][0]))
    settings = plan.input.date_order, plan.input.decimal
    return table.schema, empty, time_form, settings, piece.overrides, raw.from_json


def check_raw(raw: Raw, plan: Plan, present: Present, closed: int, *, assignments: bool = False) -> Checked:
    """Stage 1 for `raw`, with the records that could not be parsed among the rejected."""
    table = raw.table
    for name in {*raw.from_json} & {*amounts_of(plan)} if plan.input.decimal == "," else ():
        column = paths.with_commas(table[name].combine_chunks())
        table = table.set_column(table.column_names.index(name), name, column)
    nested = raw.parsed.nested if raw.parsed else {}
    faults = {f"{name!r} holds a list or an object, not a single value": nested[name] for name in nested}
    checked = check(table, plan, present, raw.origin, assignments=assignments, closed=closed, faults=faults)
    if raw.parsed and raw.parsed.swallowing:
        checked.tally["swallowing"][f"{raw.origin.source}, line {raw.parsed.swallowing}"] += 1
    if raw.parsed and len(bad := raw.parsed.bad):
        rows, origin = np.arange(len(bad)), replace(raw.origin, positions=bad.lines)
        checked.tally["rows"]["read"] += len(bad)
        broken = rejection(origin, rows, raw.parsed.reason, bad.strings(rows), checked.tally)
        checked.rejected = pa.concat_tables([checked.rejected, broken])
    return checked


def _joined(batches: list[Checked]) -> Checked:
    tally = Tally()
    for batch in batches:
        tally.add(batch.tally)
    return Checked(
        concat(batch.rows for batch in batches), concat(batch.rejected for batch in batches), tally
    )
