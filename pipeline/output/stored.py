"""The output folder: the names of its files, and how to read them back."""

import json
import re
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from ...transforms.errors import UserError
from ...transforms.tables.results import (
    EARLY,
    FORMAT_VERSION,
    IDENTITY,
    RESULTS,
    SEGMENT_IDENTITY,
    SEGMENTS,
    upgraded,
)
from .. import storage

REFUSED_FILE = "rejected/peekproof-refused.jsonl"
LATEST_FILE = ".peekproof/latest.parquet"
EARLY_FILE = ".peekproof/latest_early.parquet"
EARLY_CSV = "latest_early.csv"
SENT_FILE = ".peekproof/sent.json"
LEDGER_FILE = ".peekproof/files.parquet"


class Kind(NamedTuple):
    """A kind of result rows, and the names that it has in the folder."""

    name: str
    schema: pa.Schema
    identity: tuple[str, ...]
    latest: str
    latest_csv: str
    removed: str  # the identities that the last step took back, for the sinks


RESULT_ROWS = Kind(
    "results", RESULTS, IDENTITY, LATEST_FILE, "latest.csv", ".peekproof/removed/results.parquet"
)
SEGMENT_ROWS = Kind(
    "segments",
    SEGMENTS,
    SEGMENT_IDENTITY,
    ".peekproof/latest_segments.parquet",
    "latest_segments.csv",
    ".peekproof/removed/segments.parquet",
)
KINDS = {kind.name: kind for kind in (RESULT_ROWS, SEGMENT_ROWS)}
ROW_FOLDERS = (*KINDS, "rejected")


class NoResults(UserError):
    pass


def step_file(kind: str, step: int) -> str:
    """The name, within the output folder, of a numbered file of `results`, `segments` or `rejected`."""
    return f"{kind}/peekproof-{step:09}.{'jsonl' if kind == 'rejected' else 'parquet'}"


def file_number(name: str) -> int:
    """The inverse of `step_file`."""
    return int(name.rpartition("-")[2].partition(".")[0])


def our_files(folder: str, kind: str) -> list[str]:
    names = storage.names(storage.join(folder, kind))
    return [
        f"{kind}/{name}"
        for name in names
        if re.fullmatch(r"peekproof-(\d{9}|refused)\.(parquet|jsonl)", name)
    ]


def read_summary(folder: str) -> dict[str, Any]:
    path = storage.join(folder, "summary.json")
    try:
        summary = json.loads(storage.read_bytes(path))
        version = summary["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise NoResults(
            f"{folder}: holds no results. Give the --output folder of a `peekproof run`."
        ) from None
    if version > FORMAT_VERSION:
        raise UserError(f"{path}: has format {version}, and this release reads {FORMAT_VERSION}. Upgrade it.")
    return summary


def summary_if_there(folder: str) -> dict[str, Any]:
    try:
        return read_summary(folder)
    except NoResults:
        return {}


def read_latest(folder: str) -> pa.Table:
    """The last row of each comparison."""
    return read_rows(folder, LATEST_FILE)


def read_latest_segments(folder: str) -> pa.Table:
    there = storage.exists(storage.join(folder, SEGMENT_ROWS.latest))
    return read_rows(folder, SEGMENT_ROWS.latest) if there else pa.Table.from_batches([], SEGMENTS)


def read_early(folder: str) -> pa.Table:
    """The current early look. A folder of format 1 or 2 has none."""
    there = storage.exists(storage.join(folder, EARLY_FILE))
    return _read(folder, EARLY_FILE) if there else pa.Table.from_batches([], EARLY)


def read_results(folder: str, columns: list[str] | None = None) -> pa.Table:
    names = our_files(folder, "results") or [step_file("results", 1)]
    return pa.concat_tables(read_rows(folder, name, columns) for name in names)


def read_rows(folder: str, name: str, columns: list[str] | None = None) -> pa.Table:
    """One file's rows, with today's columns whatever its format."""
    rows = _read(folder, name, columns)
    if columns is None:
        return upgraded(rows)
    return rows if len(columns) == rows.num_columns else upgraded(rows).select(columns)


def read_whole(file: pq.ParquetFile, columns: list[str] | None = None, *, threads: bool = True) -> pa.Table:
    """Those of the columns that the file has. PyArrow 18 cannot read a file without a row group."""
    if file.num_row_groups:
        return file.read(columns, use_threads=threads)
    empty = file.schema_arrow.empty_table()
    return empty if columns is None else empty.select([it for it in columns if it in empty.column_names])


def _read(folder: str, name: str, columns: list[str] | None = None) -> pa.Table:
    path = storage.join(folder, name)
    try:
        with storage.open_file(path) as file:
            return read_whole(pq.ParquetFile(file, page_checksum_verification=True), columns)
    except (OSError, pa.ArrowInvalid) as error:
        raise UserError(f"{path}: cannot be read ({error}). Run `peekproof run` again.") from None
