"""A Delta table. delta-rs reads its log, and snapshot.py its files."""

import json
import os
import zlib
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from ....stats.arrays import Ints
from ....transforms.errors import UserError, listing
from ....transforms.plan.files import Rule
from ....transforms.tables.columns import view
from ....transforms.tables.instants import SECOND
from ... import storage
from ...readers.lakes import Lake
from ..table import Period
from .columns import Column, Kind
from .snapshot import DataFile, LakeTable, Snapshot, storage_path

# Any other feature may change which rows are current, or how they are stored.
_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantShredding",
    "variantType",
}
_KINDS: dict[str, Kind] = {"timestamp": "instant", "timestamp_ntz": "clock", "variant": "opaque"}


def in_folder(lake: Lake, rule: Rule | None) -> "Delta":
    return Delta(lake.root, rule)


class Delta(LakeTable):
    commit: int | None = None

    def load(self) -> Snapshot:
        # delta-rs follows links, and its names for the files must be the same as ours.
        root = os.path.realpath(self.name) if storage.is_local(self.name) else self.name
        try:
            table = DeltaTable(root, self.commit, _storage_options(root))
            self.commit = table.version()
            self._check_features(table)
            mapping = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
            columns = [_column(field, mapping) for field in json.loads(table.schema().to_json())["fields"]]
            return Snapshot(columns, self._files(table, root, columns))
        except (DeltaError, OSError) as error:
            reason = str(error).strip().splitlines()[0]
            raise UserError(f"{self}: the log of this Delta table cannot be read ({reason}).") from None

    def deleted_rows(self, file: DataFile) -> Ints:
        return np.flatnonzero(np.unpackbits(np.frombuffer(zlib.decompress(file.deletes), np.uint8)))

    def _check_features(self, table: DeltaTable) -> None:
        features = {name.removesuffix("-preview") for name in table.protocol().reader_features or ()}
        if unknown := sorted(features - _FEATURES):
            raise UserError(
                f"{self}: this Delta table needs {listing(unknown)}, which peekproof cannot read. "
                "Read it through its database, or export its rows."
            )

    def _files(self, table: DeltaTable, root: str, columns: list[Column]) -> list[DataFile]:
        actions = pa.table(table.get_add_actions())
        vectors = _deletion_vectors(table)
        constants = {name: _field(actions, "partition", name) for name in table.metadata().partition_columns}
        if unknown := [name for name, values in constants.items() if values is None and len(actions)]:
            raise UserError(f"{self}: its log does not give the values of the partition {unknown[0]!r}.")
        # The log's statistics go by the files' names for the columns, and its partitions by the table's.
        timed = [column for column in columns if column.kind in ("instant", "clock")]
        times = {column.name: _ranges(actions, column.stored_names[0]) for column in timed}
        files = []
        for at, action in enumerate(actions.select(["path", "size_bytes", "num_records"]).to_pylist()):
            path = _path(action["path"], root)
            own_constants = {name: values[at] for name, values in constants.items() if values is not None}
            own_times = {name: period for name, periods in times.items() if (period := periods[at])}
            size, rows = action["size_bytes"], action["num_records"]
            files.append(DataFile(path, size, rows, own_constants, own_times, vectors.pop(path, None)))
        if vectors:
            raise UserError(f"{self}: the deletion vector of {min(vectors)} matches none of its files.")
        return files


def _storage_options(root: str) -> dict[str, str]:
    """boto3 takes a plain http:// endpoint as it is, and delta-rs only when it is told to."""
    endpoint = os.environ.get("AWS_ENDPOINT_URL", "")
    return {"allow_http": "true"} if root.startswith("s3://") and endpoint.startswith("http://") else {}


def _path(url: str, root: str) -> str:
    """A shallow clone names files in another table's folder."""
    path = storage_path(unquote(url))
    return path if path.startswith("/") or "://" in path else storage.join(root, path)


def _deletion_vectors(table: DeltaTable) -> dict[str, bytes]:
    """For each file that has deleted rows, a compressed bit for each of its rows."""
    vectors = {}
    if "deletionVectors" in (table.protocol().reader_features or ()):
        for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
            for url, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
                vectors[storage_path(unquote(url))] = zlib.compress(np.packbits(~view(kept.values)).data)
    return vectors


def _column(field: dict[str, Any], mapping: str) -> Column:
    """`mapping` says how the files know a column: by its "id", by a physical "name", or "none"."""
    metadata = field.get("metadata") or {}
    stored_name = field["name"] if mapping == "none" else metadata.get("delta.columnMapping.physicalName", "")
    field_id = metadata.get("delta.columnMapping.id") if mapping == "id" else None
    column = Column(field["name"], "other", field_id, (stored_name,))
    kind = field["type"]
    if isinstance(kind, str):
        return column._replace(kind=_KINDS.get(kind, "other"))
    if kind["type"] == "struct":
        return column._replace(kind="struct", children=tuple(_column(it, mapping) for it in kind["fields"]))
    inner = _column({"name": "", "type": kind.get("elementType") or kind["valueType"]}, mapping)
    return column._replace(kind="list" if kind["type"] == "array" else "map", children=(inner,))


def _field(actions: pa.Table, group: str, name: str) -> pa.Array | None:
    """What the log says of the column `name` under a `group` such as "min", for each file."""
    if group not in actions.column_names or name not in actions[group].type.names:
        return None
    return actions[group].combine_chunks().flatten()[actions[group].type.names.index(name)]


def _ranges(actions: pa.Table, name: str) -> list[Period | None]:
    """For each file, the times that its column `name` has; None if they are unknown, or some are null."""
    least, greatest, nulls = (_field(actions, group, name) for group in ("min", "max", "null_count"))
    if least is None or greatest is None or nulls is None or not pa.types.is_timestamp(least.type):
        return [None] * len(actions)
    bounds = zip(least.cast(pa.int64()).to_pylist(), greatest.cast(pa.int64()).to_pylist(), strict=True)
    # Writers cut the bounds short, to milliseconds or even to seconds.
    return [
        Period(first - SECOND, last + SECOND) if count == 0 and None not in (first, last) else None
        for (first, last), count in zip(bounds, nulls.to_pylist(), strict=True)
    ]
