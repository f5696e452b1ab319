"""Divides the input into parts for the workers, and reads one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...transforms.check import Origin, check, rejection
from ...transforms.columns import concat
from ...transforms.errors import UserError
from ...transforms.events import Checked
from ...transforms.instants import BEGINNING
from ...transforms.plan import Plan
from ...transforms.roles import Present, required, roles, wanted
from ...transforms.tally import Tally
from . import lines, parquet, text
from .files import File, list_files

_NAME_ROLES = ("experiment", "variant", "event", "metric")
_BATCH_ROWS = 1 << 18
_PART_BYTES = 1 << 23  # small files share a part, because each batch has a fixed cost


@dataclass(frozen=True)
class Piece:
    """A file, or the `span` of it that its format's reader defines."""

    file: File
    format: str
    columns: tuple[str, ...]
    delimiter: str | None = None
    span: tuple[int, int, int] | None = None


Part = list[Piece]


def list_inputs(inputs: Sequence[str], plan: Plan, *, missing_ok: bool = False) -> list[File]:
    """The log's files, and those of the plan's assignments."""
    files = list_files(inputs, missing_ok=missing_ok)
    if not files and not missing_ok:
        raise UserError(f"{inputs[0]}: the log is empty. Give a file with rows in it.")
    assigned = list_files([plan.input.assignments], assignments=True) if plan.input.assignments else []
    return [file for file in files if file.path not in {table.path for table in assigned}] + assigned


def survey(files: Sequence[File], plan: Plan) -> tuple[list[Part], list[str]]:
    """The parts to read, and the columns that the files have between them."""
    parts: list[Part] = [[]]
    found: dict[str, None] = {}
    size = 0.0
    for file in files:
        columns, pieces = _pieces(file, plan, [name for name in required(plan) if name not in found])
        found |= dict.fromkeys(columns)
        if twice := [name for name in wanted(plan) if columns.count(name) > 1]:
            raise UserError(f"{file.path}: two columns are named {twice[0]!r}. Rename one.")
        for piece in pieces:
            if size >= _PART_BYTES:
                parts.append([])
                size = 0
            parts[-1].append(piece)
            size += _PART_BYTES if len(pieces) > 1 else file.size
    return parts, list(found)


def _pieces(file: File, plan: Plan, needed: list[str]) -> tuple[Sequence[str], list[Piece]]:
    kind, delimiter, spans = file.format, None, [None]
    if kind == "parquet":
        columns, spans = parquet.describe(file)
    elif kind == "csv":
        header = text.read_header(file)
        columns, delimiter = header.names, header.delimiter
    else:
        columns = text.json_keys(file, wanted(plan), needed)
    if kind != "parquet" and not file.compressed and file.size > lines.BLOCK:
        # Only a scan from the start can tell a line break in a quoted cell from the end of a row.
        spans, offset = [], 0
        for records in lines.blocks(file, delimiter):
            spans.append((offset, len(records.data), int(records.lines[0])))
            offset += len(records.data)
    return columns, [Piece(file, kind, tuple(columns), delimiter, span) for span in spans]


def read_part(part: Part, plan: Plan, present: Present, closed: int = BEGINNING) -> Iterator[Checked]:
    held: list[Checked] = []
    rows = 0
    for checked in (checked for piece in part for checked in _read(piece, plan, present, closed)):
        held.append(checked)
        rows += len(checked.rows) + len(checked.rejected)
        if rows >= _BATCH_ROWS:
            yield _joined(held)
            held, rows = [], 0
    if held:
        yield _joined(held)


def _joined(batches: list[Checked]) -> Checked:
    tally = Tally()
    for batch in batches:
        tally.add(batch.tally)
    return Checked(
        concat(batch.rows for batch in batches), concat(batch.rejected for batch in batches), tally
    )


def _read(piece: Piece, plan: Plan, present: Present, closed: int) -> Iterator[Checked]:
    file, role = piece.file, roles(plan)
    names = [role[name] for name in _NAME_ROLES if name in role]
    if piece.format == "parquet" and piece.span:
        row, columns = piece.span[2], [name for name in wanted(plan) if name in piece.columns]
        for table in parquet.read(file, piece.span, columns or piece.columns[:1], names):
            origin = Origin(file.path, np.arange(row, row + len(table)))
            yield check(table, plan, present, origin, assignments=file.assignments, closed=closed)
            row += len(table)
        return
    header = text.Header(piece.columns, piece.delimiter) if piece.delimiter else None
    for records in lines.blocks(file, piece.delimiter, piece.span):
        parsed = text.parse_csv(records, header, wanted(plan)) if header else parse_events(records, plan)
        yield check_parsed(
            parsed, plan, present, file.path, "line", assignments=file.assignments, closed=closed
        )


def parse_events(records: lines.Records, plan: Plan) -> text.Parsed:
    textual = {roles(plan).get(role) for role in (*_NAME_ROLES, "timestamp", "visitor", "event_id")}
    return text.parse_json(records, wanted(plan), [name for name in wanted(plan) if name not in textual])


def check_parsed(
    parsed: text.Parsed,
    plan: Plan,
    present: Present,
    source: str,
    unit: str,
    *,
    assignments: bool = False,
    closed: int,
) -> Checked:
    origin = Origin(source, parsed.good.lines, unit, parsed.good.strings)
    checked = check(parsed.table, plan, present, origin, assignments=assignments, closed=closed)
    if len(rows := np.arange(len(parsed.bad))):
        checked.tally["rows"]["read"] += len(rows)
        origin = Origin(source, parsed.bad.lines, unit)
        broken = rejection(origin, rows, parsed.reason, parsed.bad.strings(rows), checked.tally)
        checked.rejected = pa.concat_tables([checked.rejected, broken])
    return checked
