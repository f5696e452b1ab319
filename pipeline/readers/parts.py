"""Divides the input into parts for the workers, and reads one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...transforms.check import Origin, check, rejection
from ...transforms.columns import concat
from ...transforms.errors import UserError
from ...transforms.events import Checked
from ...transforms.plan import Plan
from ...transforms.roles import Present, check_columns, required, roles, wanted
from ...transforms.tally import Tally
from . import lines, parquet, text
from .files import File, list_files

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


def survey(inputs: Sequence[str], plan: Plan) -> tuple[list[Part], Present]:
    """The parts to read, once the files and their columns are known to be there."""
    files = list_files(inputs)
    if not files:
        raise UserError(f"{inputs[0]}: the log is empty. Give a file with rows in it.")
    if plan.input.assignments:
        assigned = list_files([plan.input.assignments], assignments=True)
        files = [file for file in files if file.path not in {table.path for table in assigned}] + assigned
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
    source = files[0].path + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")
    return parts, check_columns(plan, list(found), source)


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


def read_part(part: Part, plan: Plan, present: Present) -> Iterator[Checked]:
    held: list[Checked] = []
    rows = 0
    for checked in (checked for piece in part for checked in _read(piece, plan, present)):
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


def _read(piece: Piece, plan: Plan, present: Present) -> Iterator[Checked]:
    file, role = piece.file, roles(plan)
    names = [role[name] for name in ("experiment", "variant", "event", "metric") if name in role]
    if piece.format == "parquet" and piece.span:
        row, columns = piece.span[2], [name for name in wanted(plan) if name in piece.columns]
        for table in parquet.read(file, piece.span, columns or piece.columns[:1], names):
            origin = Origin(file.path, np.arange(row, row + len(table)))
            yield check(table, plan, present, origin, assignments=file.assignments)
            row += len(table)
        return
    textual = {*names, *(role.get(name) for name in ("timestamp", "visitor", "event_id"))}
    for records in lines.blocks(file, piece.delimiter, piece.span):
        if piece.delimiter:
            parsed = text.parse_csv(records, text.Header(piece.columns, piece.delimiter), wanted(plan))
        else:
            parsed = text.parse_json(
                records, wanted(plan), [name for name in wanted(plan) if name not in textual]
            )
        origin = Origin(file.path, parsed.good.lines, "line", parsed.good.strings)
        checked = check(parsed.table, plan, present, origin, assignments=file.assignments)
        if len(rows := np.arange(len(parsed.bad))):
            checked.tally["rows"]["read"] += len(rows)
            origin = Origin(file.path, parsed.bad.lines, "line")
            broken = rejection(origin, rows, parsed.reason, parsed.bad.strings(rows), checked.tally)
            checked.rejected = pa.concat_tables([checked.rejected, broken])
        yield checked
