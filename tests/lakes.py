"""Writes Delta and Iceberg tables, also with the deletes that their Python libraries cannot write."""

import json
import uuid
import zlib
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.typedef import Record
from pyroaring import BitMap

_Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


class Delta:
    def __init__(self, folder, rows, **options):
        self.path = f"{folder}/events"
        write_deltalake(self.path, rows, **options)

    def append(self, rows):
        write_deltalake(self.path, rows, mode="append")

    def overwrite(self, rows):
        write_deltalake(self.path, rows, mode="overwrite")

    def delete(self, condition):
        DeltaTable(self.path).delete(condition)

    def actions(self, kind):
        """The actions of this kind in the first commit."""
        lines = Path(self.path, "_delta_log", f"{0:020}.json").read_text().splitlines()
        return [action[kind] for action in map(json.loads, lines) if kind in action]

    def commit(self, *actions):
        log = Path(self.path, "_delta_log")
        (log / f"{len(list(log.glob('*.json'))):020}.json").write_text("\n".join(map(json.dumps, actions)))

    def delete_positions(self, positions):
        """Gives the table's only file a deletion vector."""
        bitmap = (1681511377).to_bytes(4, "little") + _roaring(positions)
        name = uuid.uuid4()
        framed = b"\1" + len(bitmap).to_bytes(4) + bitmap + zlib.crc32(bitmap).to_bytes(4)
        Path(self.path, f"deletion_vector_{name}.bin").write_bytes(framed)
        words = (int.from_bytes(name.bytes[at : at + 4]) for at in range(0, 16, 4))
        encoded = "".join(_Z85[word // 85**power % 85] for word in words for power in range(4, -1, -1))
        vector = {"storageType": "u", "pathOrInlineDv": encoded, "offset": 1}
        vector |= {"sizeInBytes": len(bitmap), "cardinality": len(positions)}
        (file,) = self.actions("add")
        self.commit(
            needing("deletionVectors"),
            {"remove": {"path": file["path"], "dataChange": True}},
            {"add": file | {"deletionVector": vector}},
        )


def needing(feature):
    """The action by which a Delta table requires a feature of its readers."""
    features = {"readerFeatures": [feature], "writerFeatures": [feature]}
    return {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}


def _roaring(positions):
    return (1).to_bytes(8, "little") + bytes(4) + BitMap(positions).serialize()


class Iceberg:
    def __init__(self, folder, rows, partition_by=(), warehouse=None, **settings):
        self.uri = f"sqlite:///{folder}/catalog.db"
        self.catalog = SqlCatalog("lake", uri=self.uri, warehouse=warehouse or f"file://{folder}", **settings)
        self.catalog.create_namespace_if_not_exists("web")
        self.table = self.catalog.create_table("web.events", rows.schema)
        self.path = self.table.location().removeprefix("file://")
        if partition_by:
            with self.table.update_spec() as spec:
                for name in partition_by:
                    spec.add_field(*[name, "identity"] if isinstance(name, str) else name)
        self.append(rows)

    def append(self, rows):
        self.table.append(rows)

    def overwrite(self, rows):
        self.table.overwrite(rows)

    def delete(self, condition):
        self.table.delete(condition)

    def delete_positions(self, positions):
        """Adds a file of position deletes for the table's only file."""
        (task,) = self.table.scan().plan_files()
        path = f"{self.path}/data/deletes.parquet"
        paths = ["another file", *[task.file.file_path] * len(positions)]
        pq.write_table(pa.table({"file_path": paths, "pos": [0, *positions]}), path)
        self.add(path, DataFileContent.POSITION_DELETES)

    def add(self, path, content, form=FileFormat.PARQUET):
        file = DataFile.from_args(
            content=content,
            file_path=f"file://{path}",
            file_format=form,
            partition=Record(),
            record_count=1,
            file_size_in_bytes=1,
        )
        file.spec_id = 0
        with self.table.transaction() as change, change.update_snapshot().fast_append() as snapshot:
            snapshot.append_data_file(file)
