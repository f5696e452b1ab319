"""What Delta and Iceberg share: a snapshot lists the data files, and the rows that are deleted from each."""

import hashlib
import re
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from ....stats.arrays import Ints
from ....transforms.check import roles
from ....transforms.check.arrow_types import usual_table
from ....transforms.errors import UserError
from ....transforms.plan.files import Rule
from ....transforms.tables.columns import select
from ....transforms.tables.instants import DAY
from ... import storage
from ..table import Part, Period, Selection, Table
from .columns import Column, id_of
from .data_files import GROUPS

_PART_ROWS = 1 << 18  # small files share a part up to this
_SHARE_ROWS = 1 << 20  # a larger file is shared out among parts
_BATCH_ROWS = 1 << 19
_WIDE_ROWS = 1 << 15  # at a time, where a cell may hold all of an event's properties
_ROW_BYTES = 32  # for a file whose rows the table has not counted
_SAMPLED_FILES = 20


class DataFile(NamedTuple):
    """One file of a snapshot.

    `constants` has the columns whose one value the table keeps in place of the file. `times` has the range
    of each column of times that has no null. `deletes` is whatever `deleted_rows` needs, or None.
    """

    path: str
    size: int
    rows: int | None
    constants: Mapping[str, pa.Scalar]
    times: Mapping[str, Period]
    deletes: Any = None
    format: str = "PARQUET"

    @property
    def rough_rows(self) -> int:
        return self.size // _ROW_BYTES if self.rows is None else self.rows


class Snapshot(NamedTuple):
    columns: list[Column]
    files: list[DataFile]


class Share(NamedTuple):
    """The groups of rows in `file` whose numbers leave this `remainder` when divided by `shares`."""

    file: DataFile
    remainder: int = 0
    shares: int = 1


class Place(NamedTuple):
    """All that a worker needs to read a part, without loading the snapshot."""

    columns: list[Column]
    shares: list[Share]


class LakeTable(Table):
    """A table that stays at the snapshot which it first loads, on the launcher and on every worker."""

    def __init__(self, name: str, rule: Rule | None) -> None:
        self.name = name
        self.rule = rule

    def __str__(self) -> str:
        return self.name

    def __getstate__(self) -> dict[str, Any]:
        """What was loaded stays behind: it is large, and may hold credentials."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @abstractmethod
    def load(self) -> Snapshot:
        """The current snapshot. It notes which that is, so that a later call gives the same one."""

    @abstractmethod
    def deleted_rows(self, file: DataFile) -> Ints:
        """The positions of the deleted rows, in a file that has `deletes`."""

    def open(self, path: str) -> IO[bytes]:
        """One of the table's files."""
        return storage.open_file(path)

    @cached_property
    def _snapshot(self) -> Snapshot:
        columns, files = self.load()
        return Snapshot(columns, sorted(files, key=lambda file: file.path))

    @property
    def version(self) -> str:
        """A digest of the snapshot. Its number would not do, since a restored table uses numbers again."""
        digest = hashlib.sha256(repr(self._snapshot.columns).encode())
        for file in self._snapshot.files:
            digest.update(repr((file.path, file.size, file.deletes)).encode())
        return digest.hexdigest()

    def columns(self) -> list[str]:
        return [column.name for column in self._snapshot.columns]

    def parts(self, selection: Selection, period: Period, workers: int) -> list[Part]:
        columns = [column for column in self._snapshot.columns if column.name in selection.columns]
        for column in columns:
            if column.is_opaque:
                raise UserError(
                    f"{self}: the column {column.name!r} has a type that cannot be read, such as variant. "
                    "Copy the fields that the plan needs to columns of their own."
                )
        if selection.plan.input.timezone != "UTC":  # which may move a time that has no zone
            period = Period(period.start - DAY, period.end + DAY)
        parts: list[Part] = []
        for file in self._snapshot.files:
            times = file.times.get(selection.time or "")
            if times and (times.end <= period.start or times.start >= period.end):
                continue
            shares = file.rough_rows // _SHARE_ROWS + 1
            for remainder in range(shares):
                if not parts or parts[-1].rows >= _PART_ROWS:
                    parts.append(Part(Place(columns, []), 0))
                parts[-1].place.shares.append(Share(file, remainder, shares))
                parts[-1] = parts[-1]._replace(rows=parts[-1].rows + file.rough_rows // shares)
        return parts

    def read(
        self, part: Part, columns: Sequence[str], selection: Selection | None = None
    ) -> Iterator[pa.Table]:
        chosen = [column for column in part.place.columns if column.name in columns]
        repeating = selection.whole_columns(roles.repeating(selection.plan)) if selection else []
        has_paths = selection and {*columns} - {*selection.whole_columns(roles.wanted(selection.plan))}
        for share in part.place.shares:
            yield from self._batches(share, chosen, repeating, _WIDE_ROWS if has_paths else _BATCH_ROWS)

    def head(self, rows: int) -> pa.Table:
        """The first rows of files from all over the table, since one file may hold only one event."""
        columns = [column for column in self._snapshot.columns if not column.is_opaque]
        files = self._snapshot.files
        files = files[:: len(files) // _SAMPLED_FILES + 1]
        tables = [pa.table({column.name: pa.nulls(0) for column in columns})]
        for file in files:
            batches = self._batches(Share(file), columns, (), rows // len(files) + 1)
            tables += [usual_table(batch) for batch in [next(filter(len, batches), None)] if batch]
        return pa.concat_tables(tables, promote_options="permissive").slice(0, rows)

    def _batches(
        self, share: Share, columns: Sequence[Column], repeating: Sequence[str], batch_rows: int
    ) -> Iterator[pa.Table]:
        file = share.file
        with self.named_errors(file.path), self.open(file.path) as stream:
            # One read of a small file is quicker than one for each column.
            source = pa.BufferReader(stream.read()) if file.size < 1 << 20 else stream
            data = GROUPS[file.format](source)
            stored = self._stored_names(file, columns, data.schema)
            kept = np.ones(sum(data.sizes), bool)
            if file.deletes is not None:
                kept[self.deleted_rows(file)] = False
            groups = range(share.remainder, len(data.sizes), share.shares)
            kept = kept[np.repeat(np.isin(np.arange(len(data.sizes)), groups), data.sizes)]
            # Any column will do to count the rows, if the file has none of these.
            names = list(stored.values()) or data.schema.names[:1]
            dictionaries = [stored[name] for name in repeating if name in stored]
            for batch in data.batches(groups, names, dictionaries, batch_rows):
                table = pa.table({it.name: _values(it, file, batch, stored.get(it.name)) for it in columns})
                yield select(table, kept[: len(batch)])
                kept = kept[len(batch) :]

    def _stored_names(self, file: DataFile, columns: Sequence[Column], schema: pa.Schema) -> dict[str, str]:
        """The file's own names for those of `columns` that it has."""
        if all(id_of(field) is None for field in schema) and not any(it.stored_names for it in columns):
            raise UserError(
                f"{self}: {file.path} has no field ids, and the table has no mapping from its names. "
                "Rewrite the file, or set the table's property schema.name-mapping.default."
            )
        fields = {column.name: column.field_among(schema) for column in columns}
        return {name: field.name for name, field in fields.items() if field}

    @contextmanager
    def named_errors(self, path: str) -> Iterator[None]:
        """Turns the errors of a missing or damaged file into UserError."""
        try:
            yield
        except FileNotFoundError:
            raise UserError(
                f"{self}: its file {path} is missing. If the table was copied, copy all of it. "
                "If old files were removed during this run, run again."
            ) from None
        except ConnectionError:
            raise
        except (OSError, pa.ArrowException) as error:
            raise UserError(f"{self}: its file {path} cannot be read ({error}). Restore it.") from None


def _values(column: Column, file: DataFile, batch: pa.RecordBatch, stored_name: str | None) -> pa.Array:
    if stored_name:
        return column.as_today(batch[stored_name])
    if column.name in file.constants:
        return pa.repeat(file.constants[column.name], len(batch))
    return column.missing(len(batch))


def storage_path(url: str) -> str:
    """A path as Hadoop writes it, such as file:/data or s3a://bucket, as `storage` takes it."""
    return re.sub(r"^s3[an]://", "s3://", re.sub(r"^file:(//(localhost)?)?(/(?=[A-Za-z]:))?", "", url))
