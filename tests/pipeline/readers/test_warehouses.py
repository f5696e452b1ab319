"""Files as Spark, Hive, Snowflake and Firehose write them."""

import csv
import io
import json
import random
import uuid
import zlib
from datetime import UTC, datetime

import cramjam
import fastavro
import pandas as pd
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest
from reading import SMALL, plan_of, read, values

from peekproof.pipeline.readers import lines, orc, parquet, sampling
from peekproof.pipeline.readers.files import Unreadable, list_files
from peekproof.pipeline.readers.growth import last_record_end

IN_NEW_YORK = SMALL + '[input]\ntimezone = "America/New_York"\n'
NOON = datetime(2026, 1, 5, 12)


def times(source, plan=IN_NEW_YORK):
    return [str(time) for time in pd.to_datetime(read(source, plan).rows.time, unit="us")]


def test_orc_is_divided_by_its_stripes(logs, monkeypatch):
    monkeypatch.setattr(parquet, "PART_ROWS", 2000)
    amounts = [*map(str, range(4999)), "x"]
    table = pa.table({"Variant": ["a"] * 5000, "p": [{"y": y, "z": 1} for y in amounts]})
    pyarrow.orc.write_table(table, logs / "000000_0", stripe_size=1, batch_size=500)
    rows, (rejected,), parts = read(logs, SMALL.replace('"y"', '"p.y"'))
    assert rows["column:p.y"].tolist() == list(range(4999))
    assert (rejected["position"], parts) == ("row 5000", 5)
    assert sampling.sample([str(logs)])[0].table.column_names == ["Variant", "p.y", "p.z"]


@pytest.mark.parametrize("compression", ["uncompressed", "zlib", "snappy", "zstd", "lz4"])
def test_a_time_in_orc_is_an_instant_only_if_spark_wrote_it(compression, logs, monkeypatch):
    table = pa.table({"timestamp": [NOON], "variant": ["a"], **{"y" * n: [1] for n in range(1, 30)}})
    pyarrow.orc.write_table(table, logs / "a.orc", compression=compression)
    assert times(logs) == ["2026-01-05 17:00:00"]
    monkeypatch.setattr(pyarrow.orc.ORCFile, "metadata", {b"org.apache.spark.version": b"4.0.1"})
    assert times(logs) == ["2026-01-05 12:00:00"]
    monkeypatch.setattr(orc, "_writers_zone", lambda *_: "Asia/Tokyo")
    assert times(logs) == ["2026-01-05 03:00:00"]


@pytest.mark.parametrize("path", ["timestamp", "struct.at", "map.at"])
def test_int96_is_an_instant(path, logs):
    by_key = pa.array([[("at", NOON)]], pa.map_(pa.string(), pa.timestamp("us")))
    table = pa.table(
        {"timestamp": [NOON], "struct": [{"at": NOON}], "map": by_key, "variant": ["a"], "y": [1]}
    )
    plan = f'{IN_NEW_YORK}[columns]\ntimestamp = "{path}"'
    pq.write_table(table, logs / "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert times(logs, plan) == ["2026-01-05 12:00:00"]
    pq.write_table(table, logs / "a.parquet")
    assert times(logs, plan) == ["2026-01-05 17:00:00"]


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "zstandard", "bzip2", "xz"])
def test_avros_codecs_and_ids(codec, logs):
    visitor = uuid.UUID(int=2**127 + 5)
    kinds = {
        "visitor": {"type": "fixed", "name": "id", "size": 16, "logicalType": "uuid"},
        "timestamp": {"type": "long", "logicalType": "timestamp-micros"},
        "variant": "bytes",
        "y": "double",
    }
    schema = {"type": "record", "name": "e", "fields": [{"name": n, "type": t} for n, t in kinds.items()]}
    record = {"visitor": visitor.bytes, "timestamp": NOON.replace(tzinfo=UTC), "variant": b"a", "y": 1}
    with open(logs / "a.avro", "wb") as file:
        fastavro.writer(file, schema, [record], codec=codec)
    (logs / "b.csv").write_text(f"visitor,timestamp,variant,y\n{visitor},2026-01-05 12:00:00.000 Z,a,1\n")
    first, second = read(logs, IN_NEW_YORK).rows[["visitor", "time", "variant"]].values.tolist()
    assert first == second


def hadoop_snappy(data):
    blocks = [data[at : at + 1000] for at in range(0, len(data), 1000)]
    packed = [bytes(cramjam.snappy.compress_raw(block)) for block in blocks]
    return b"".join(len(a).to_bytes(4) + len(b).to_bytes(4) + b for a, b in zip(blocks, packed, strict=True))


@pytest.mark.parametrize("pack", [hadoop_snappy, zlib.compress, lambda data: zlib.compress(data, 1)])
def test_hadoops_packings(pack, logs):
    packed = pack(b"variant\x01y\n" + b"".join(b"a\x01%d\n" % y for y in range(30_000)))
    (logs / "000000_0").write_bytes(packed)
    assert values(logs) == list(range(30_000))
    (logs / "000000_0").write_bytes(packed[:-9])
    with pytest.raises(Unreadable, match="cut short"):
        values(logs)


def as_spark(cell):
    if not set(cell) & set(',"\n'):
        return cell
    return '"' + cell.replace("\\", "\\\\").replace('"', '\\"') + '"'


def as_standard(cell):
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow([cell, ""])
    return text.getvalue()[:-2]


def as_snowflake(cell):
    return cell.replace("\\", "\\\\").replace(",", "\\,")


NOTES = ['27", black', '27"', '"', "C:\\dir\\", "a,b\\", '{"q":"say \\"hi\\"","n":1}', 'x\\"y', '","', "a,b"]
TALL = ['two "long"\nlines', '{\n "a": "b",\n "c": 1\n}', 'x"y\nz']


@pytest.mark.parametrize("block", [97, 1 << 20])
@pytest.mark.parametrize(
    ("written", "notes"),
    [(as_spark, NOTES + TALL), (as_standard, NOTES + TALL), (as_snowflake, ["a,b\\", "\\", '{"a":1,"b":2}'])],
)
def test_each_way_of_escaping_however_late_it_shows(written, notes, block, logs, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", block)
    choice = random.Random(0).choice
    arms = {as_snowflake: ["a,b", 'c"d,']}.get(written, ['a"b', 'c\\d,"'])
    rows = [("", "a", "0", "")] * 20 + [
        (choice(notes), choice(arms), str(y), choice(notes)) for y in range(90)
    ]
    text = "".join(",".join(map(written, row)) + "\n" for row in [("note", "variant", "y", "more"), *rows])
    (logs / "part-0.csv").write_text(text)
    found, rejected, _ = read(logs, SMALL)
    assert not rejected
    assert found[["variant", "column:y"]].values.tolist() == [[row[1], int(row[2])] for row in rows]


def test_paths_and_a_sample_of_sparks_json_cells(logs):
    cell = as_spark(json.dumps({"say": 'a "b", c', "y": 5}))
    (logs / "a.csv").write_text("p,variant\n" + f"{cell},a\n" * 3)
    assert read(logs, SMALL.replace('"y"', '"p.y"')).rows["column:p.y"].tolist() == [5] * 3
    assert sampling.sample([str(logs)])[0].table["p.say"].to_pylist() == ['a "b", c'] * 3


def test_snowflakes_nulls_and_times(logs):
    rows = [("2026-01-05 12:00:00.000 Z", "a", "1"), ("2026-01-05 04:00:00.000 -0800", "a", r"\\N")]
    rows += [("2026-01-05 12:00:00.123456789 Z", r"\\N", "1")]
    rows += [("2026-01-05 12:00:00.000 Z", "a", empty) for empty in ("n/a", "N/A", "N/a")]
    (logs / "a.csv").write_text("TIMESTAMP,VARIANT,Y\n" + "\n".join(map(",".join, rows)))
    assert times(logs) == ["2026-01-05 12:00:00"] * 5
    assert read(logs, SMALL).rows["column:y"].isna().tolist() == [False, *[True] * 4]


@pytest.mark.parametrize("block", [61, 1 << 20])
def test_json_objects_with_nothing_between_them(block, logs, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK", block)
    notes = ["}{", '}{"y":5}', {"a": {}}, "x}{", ["}{", "}{"]]
    objects = [json.dumps({"note": notes[y % 5], "variant": "a", "y": y, "end": "}{"}) for y in range(60)]
    (logs / "stream-1").write_text("\n".join(objects[:20]) + "".join(objects[20:]))
    rows = read(logs, SMALL).rows
    assert (rows["column:y"].tolist(), rows.visitor.nunique()) == (list(range(60)), 60)


@pytest.mark.parametrize("unfinished", ["", '{"variant": "a", "y'])
def test_where_the_finished_objects_end(unfinished, logs):
    finished = '{"variant": "a", "y": 1}' * 3
    (logs / "stream-1").write_text(finished + unfinished)
    assert last_record_end(list_files([str(logs)])[0], plan_of(SMALL)) == len(finished)
