"""An Iceberg table, in a folder or in a catalog. PyIceberg reads its manifests, and snapshot.py its files."""

import gzip
import io
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from types import SimpleNamespace
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyiceberg import types
from pyiceberg.table import DataScan, FileScanTask
from pyiceberg.table.metadata import TableMetadata, TableMetadataUtil
from pyiceberg.transforms import IdentityTransform

from ....stats.arrays import Ints
from ....transforms.errors import UserError
from ....transforms.plan.files import Rule
from ....transforms.tables.columns import view
from ... import storage
from ...readers.lakes import ICEBERG_METADATA, Lake
from ..table import Period
from .columns import Column, Kind
from .data_files import GROUPS
from .snapshot import DataFile, LakeTable, Snapshot, storage_path

_KINDS: dict[str, Kind] = {
    "timestamptz": "instant",
    "timestamptz_ns": "instant",
    "timestamp": "clock",
    "timestamp_ns": "clock",
}
_COMPARED_FILES = 20  # of metadata, to notice that a folder has held two tables


class Deletes(NamedTuple):
    """The `files` that may list deleted rows of a data file, which they know by its `recorded_path`."""

    recorded_path: str
    files: tuple[str, ...]


def in_folder(lake: Lake, rule: Rule | None) -> "InFolder":
    table = InFolder(lake.root, rule)
    table.metadata_file = lake.metadata_file
    return table


def in_catalog(catalog: str, table: str, rule: Rule | None) -> "InCatalog":
    return InCatalog(catalog, table, rule)


class Iceberg(LakeTable):
    metadata_file: str | None = None

    def current_metadata_file(self) -> str:
        raise NotImplementedError

    def relocation(self, metadata: TableMetadata) -> Callable[[str], str]:
        """Gives the function that says where a file is, from the path that the table recorded for it."""
        return str

    def load(self) -> Snapshot:
        self.metadata_file = self.metadata_file or self.current_metadata_file()
        metadata = self.metadata_in(self.metadata_file)
        place_of = self.relocation(metadata)

        def new_input(recorded_path: str) -> Any:
            data = self._bytes(place_of(recorded_path))
            return SimpleNamespace(location=recorded_path, open=lambda seekable=True: io.BytesIO(data))

        with self._named_faults():
            files: Any = SimpleNamespace(new_input=new_input)
            tasks = DataScan(metadata, files).plan_files()
            mapping = metadata.name_mapping()
            columns = [_column(field, mapping.root if mapping else []) for field in metadata.schema().fields]
            return Snapshot(columns, [self._file(task, metadata, place_of) for task in tasks])

    def metadata_in(self, path: str) -> TableMetadata:
        data = self._bytes(path)
        with self._named_faults():
            if data.startswith(b"\x1f\x8b"):
                data = gzip.decompress(data)
            return TableMetadataUtil.parse_raw(data.decode())

    def deleted_rows(self, file: DataFile) -> Ints:
        listed = (self._deletes_in(path).get(file.deletes.recorded_path) for path in file.deletes.files)
        return np.concatenate([np.empty(0, np.int64), *(rows for rows in listed if rows is not None)])

    @cached_property
    def _deletes_in(self) -> Callable[[str], dict[str, Ints]]:
        """One file of deletes often serves all the data files of a partition, so the last few are kept."""

        @lru_cache(maxsize=32)
        def read(path: str) -> dict[str, Ints]:
            with self.named_errors(path), self._named_faults():
                return _deleted_positions(self._bytes(path))

        return read

    def _bytes(self, path: str) -> bytes:
        with self.named_errors(path), self.open(path) as stream:
            return stream.read()

    def _file(self, task: FileScanTask, metadata: TableMetadata, place_of: Callable[[str], str]) -> DataFile:
        file = task.file
        for each in (file, *task.delete_files):
            if each.file_format.name not in (*GROUPS, "PUFFIN"):
                raise UserError(
                    f"{self}: has {each.file_format.name} files, such as {each.file_path}. "
                    "Only Parquet and ORC can be read, so rewrite the table, or export its rows."
                )
        fields = {field.field_id: field for field in metadata.schema().fields}
        constants = {
            field.name: _scalar(file.partition[at], field.field_type)
            for at, part in enumerate(metadata.specs()[file.spec_id].fields)
            if isinstance(part.transform, IdentityTransform) and (field := fields.get(part.source_id))
        }
        times = {field.name: period for field in fields.values() if (period := _range(file, field))}
        deletes = tuple(sorted(place_of(each.file_path) for each in task.delete_files))
        return DataFile(
            place_of(file.file_path),
            file.file_size_in_bytes,
            file.record_count,
            constants,
            times,
            Deletes(file.file_path, deletes) if deletes else None,
            file.file_format.name,
        )

    @contextmanager
    def _named_faults(self) -> Iterator[None]:
        """PyIceberg raises errors of many kinds for what is damaged, or newer than it is."""
        try:
            yield
        except (UserError, ConnectionError, MemoryError):
            raise
        except Exception as error:
            if "equality deletes" in str(error):
                raise UserError(
                    f"{self}: has equality deletes, which peekproof cannot apply. "
                    "Compact the table first, as Spark's rewrite_data_files does."
                ) from None
            reason = " ".join(str(error).split())[:300] or type(error).__name__
            raise UserError(f"{self}: this Iceberg table cannot be read ({reason}).") from None


class InFolder(Iceberg):
    def current_metadata_file(self) -> str:
        """The metadata file with the highest version. Only a catalog knows better."""
        folder = storage.join(self.name, "metadata")
        matches = filter(None, map(ICEBERG_METADATA.fullmatch, storage.names(folder)))
        versions = {storage.join(folder, match[0]): int(match["version"]) for match in matches}
        if not versions:
            raise UserError(f"{self}: has no file metadata/*.metadata.json. Copy all of the table.")
        *older, newest = sorted(versions, key=versions.__getitem__)
        uses = Counter(versions.values())
        doubt = None
        if uses[versions[newest]] > 1:
            doubt = f"two metadata files have the version {versions[newest]}"
        # A table that is dropped and made again leaves its files behind, with the higher versions.
        compared = [*older[:1], *(path for path in older if uses[versions[path]] > 1)][:_COMPARED_FILES]
        if len({self.metadata_in(path).table_uuid for path in [*compared, newest]}) > 1:
            doubt = "the folder has held two tables"
        if doubt:
            raise UserError(
                f"{self}: its current version cannot be told, since {doubt}. Give the path of the current "
                "*.metadata.json as the input, or read the table through its catalog."
            )
        return newest

    def relocation(self, metadata: TableMetadata) -> Callable[[str], str]:
        """A table records whole paths, so a copy or a moved one still names its old folder."""
        old_root = storage_path(metadata.location).rstrip("/") + "/"

        def place_of(recorded_path: str) -> str:
            path = storage_path(recorded_path)
            return storage.join(self.name, path.removeprefix(old_root)) if path.startswith(old_root) else path

        return place_of


class InCatalog(Iceberg):
    """Each process asks the catalog for itself, with the settings and credentials of its own environment."""

    def __init__(self, catalog: str, table: str, rule: Rule | None) -> None:
        super().__init__(f"iceberg://{catalog}?table={table}", rule)
        self.catalog = catalog
        self.table = table

    @property
    def entry(self) -> str:
        return self.table

    def current_metadata_file(self) -> str:
        return self._loaded.metadata_location

    def open(self, path: str) -> IO[bytes]:
        return self._loaded.io.new_input(path).open()

    @cached_property
    def _loaded(self) -> Any:
        from pyiceberg.catalog import load_catalog
        from pyiceberg.utils.config import Config

        with self._named_faults():
            settings: Any = Config().get_catalog_config(self.catalog)
            if not settings:
                raise UserError(
                    f"{self}: no catalog is named {self.catalog!r}. Set PYICEBERG_CATALOG__"
                    f"{self.catalog.upper()}__URI, or add the catalog to .pyiceberg.yaml."
                )
            # An SQL catalog would otherwise create its own tables where they are missing.
            catalog = load_catalog(self.catalog, **settings | {"init_catalog_tables": "false"})
            return catalog.load_table(self.table)


def _column(field: types.NestedField, mapping: list[Any]) -> Column:
    """`mapping` has the names that the fields at this depth have in files without ids."""
    entries = [each for each in mapping if each.field_id == field.field_id]
    stored_names = tuple(name for entry in entries for name in entry.names)
    inner_mapping = [inner for entry in entries for inner in entry.fields]
    kind = field.field_type
    default = None if field.initial_default is None else _scalar(field.initial_default, kind)
    column = Column(field.name, "other", field.field_id, stored_names, default=default)

    def inside(*fields: types.NestedField) -> tuple[Column, ...]:
        return tuple(_column(each, inner_mapping) for each in fields)

    if isinstance(kind, types.StructType):
        return column._replace(kind="struct", children=inside(*kind.fields))
    if isinstance(kind, types.ListType):
        return column._replace(kind="list", children=inside(kind.element_field))
    if isinstance(kind, types.MapType):
        return column._replace(kind="map", children=inside(kind.value_field))
    return column._replace(kind=_KINDS.get(str(kind), "other"))


def _scalar(value: Any, kind: types.IcebergType) -> pa.Scalar:
    from pyiceberg.io.pyarrow import schema_to_pyarrow

    if isinstance(kind, types.UUIDType) and value is not None:
        return pa.scalar(getattr(value, "bytes", value), pa.binary(16))
    return pa.scalar(value, schema_to_pyarrow(kind))


def _range(file: Any, field: types.NestedField) -> Period | None:
    """The times that a file has in this column; None if they are unknown, or some are null."""
    if not isinstance(field.field_type, types.TimestampType | types.TimestamptzType):
        return None
    least = (file.lower_bounds or {}).get(field.field_id, b"")
    greatest = (file.upper_bounds or {}).get(field.field_id, b"")
    if (file.null_value_counts or {}).get(field.field_id) != 0 or not len(least) == len(greatest) == 8:
        return None
    first = int.from_bytes(least, "little", signed=True)
    return Period(first, int.from_bytes(greatest, "little", signed=True) + 1)


def _deleted_positions(data: bytes) -> dict[str, Ints]:
    """By data file, from a file of position deletes or one of deletion vectors."""
    if data.startswith(b"PFA1"):
        from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
        from pyiceberg.table.puffin import PuffinFile

        vectors = deletion_vectors_from_puffin_file(PuffinFile(data))
        return {each.referenced_data_file: each.to_vector().to_numpy().astype(np.int64) for each in vectors}
    file = GROUPS["ORC" if data.startswith(b"ORC") else "PARQUET"](pa.BufferReader(data))
    batches = list(file.batches(range(len(file.sizes)), ["file_path", "pos"], (), 1 << 20))
    if not batches:
        return {}
    table = pa.Table.from_batches(batches)
    grouped = table.group_by("file_path", use_threads=False).aggregate([("pos", "list")])
    paths = grouped["file_path"].to_pylist()
    return {path: view(rows.values) for path, rows in zip(paths, grouped["pos_list"], strict=True)}
