"""The output folder: the names of its files, and how to read them back."""

import json
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..transforms.errors import UserError
from ..transforms.results import FORMAT_VERSION
from . import storage

# Each is one file, so a rerun replaces it in one step and leaves nothing stale.
RESULTS_FILE = "results/peekproof.parquet"
REJECTED_FILE = "rejected/peekproof.jsonl"
REFUSED_FILE = "rejected/peekproof-refused.jsonl"
LATEST_FILE = ".peekproof/latest.parquet"


def read_summary(folder: str) -> dict[str, Any]:
    path = storage.join(folder, "summary.json")
    try:
        summary = json.loads(storage.read_bytes(path))
        version = summary["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        raise UserError(
            f"{folder}: holds no results. Give the --output folder of a `peekproof run`."
        ) from None
    if version > FORMAT_VERSION:
        raise UserError(f"{path}: has format {version}, and this release reads {FORMAT_VERSION}. Upgrade it.")
    return summary


def read_latest(folder: str) -> pa.Table:
    """The last row of each comparison."""
    return _read(folder, LATEST_FILE)


def read_results(folder: str, columns: list[str] | None = None) -> pa.Table:
    return _read(folder, RESULTS_FILE, columns)


def _read(folder: str, name: str, columns: list[str] | None = None) -> pa.Table:
    path = storage.join(folder, name)
    try:
        with storage.open_file(path) as file:
            return pq.ParquetFile(file).read(columns)
    except (OSError, pa.ArrowInvalid) as error:
        raise UserError(f"{path}: cannot be read ({error}). Run `peekproof run` again.") from None
