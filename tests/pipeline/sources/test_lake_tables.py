"""Delta and Iceberg tables give their current rows, or are refused by name."""

import json
import pickle
import re
import shutil
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest
from harness import assert_same, results, run
from lakes import Delta, Iceberg, needing
from naive import PLAN, expected_rows, random_log
from pyiceberg.manifest import DataFileContent, FileFormat
from pyiceberg.types import DoubleType
from reading import SMALL, plan_of
from stores import s3_client

from peekproof.pipeline.commands.cli import main
from peekproof.pipeline.sources import open_source
from peekproof.pipeline.sources.lakes import snapshot
from peekproof.pipeline.sources.table import Period, Selection
from peekproof.transforms.errors import UserError
from peekproof.transforms.tables.instants import DAY

START = datetime(2026, 1, 5, tzinfo=UTC)
FIRST_DAY = int(START.timestamp()) * 10**6


@pytest.fixture(params=[Delta, Iceberg])
def kind(request):
    return request.param


def rows(values, day=0, **columns):
    values = list(values)
    times = [None if day is None else START + timedelta(days=day)] * len(values)
    usual = {"timestamp": pa.array(times, pa.timestamp("us", "UTC")), "variant": ["a"] * len(values)}
    return pa.table(usual | {"y": pa.array(values, pa.float64())} | columns)


def opened(place, plan=SMALL):
    source = open_source([str(place)], plan_of(plan))
    source.check(live=False)
    return source.tables[0]


def fetched(table, plan=SMALL, period=Period()):
    """The rows under the plan's names, as a worker in another process reads them."""
    selection = Selection(plan_of(plan), table.columns())
    worker, parts = pickle.loads(pickle.dumps((table, table.parts(selection, period, 2))))
    batches = (batch for part in parts for batch in worker.read(part, selection.columns, selection))
    return [row for batch in batches for row in selection.renamed(batch).to_pylist()]


def values(place, path="y"):
    plan = SMALL.replace('"y"', f'"{path}"')
    return sorted((row.get(path) for row in fetched(opened(place, plan), plan)), key=lambda y: y or -1)


def test_only_the_current_rows_are_read(kind, tmp_path):
    lake = kind(tmp_path, rows([100]))
    lake.overwrite(rows([1, 2, 3]))
    lake.append(rows([4]))
    lake.delete("y = 2")
    pq.write_table(rows([200]), f"{lake.path}/never-committed.parquet")
    assert values(lake.path) == values(f"{lake.path}/") == [1, 3, 4]


def test_a_commit_during_the_run_is_not_seen(kind, tmp_path):
    lake = kind(tmp_path, rows([1]))
    table = opened(lake.path)
    lake.overwrite(rows([2]))
    elsewhere = pickle.loads(pickle.dumps(table))
    assert [row["y"] for row in fetched(table) + fetched(elsewhere)] == [1, 1]
    assert table.version == elsewhere.version != opened(lake.path).version


def test_deleted_positions_in_a_file_that_workers_share_and_in_a_copy(kind, tmp_path, monkeypatch):
    lake = kind(tmp_path, rows(range(1, 101)))
    (file,) = Path(lake.path).rglob("*.parquet")
    pq.write_table(pq.read_table(file), file, row_group_size=7)
    before = opened(lake.path).version
    lake.delete_positions([0, 6, 7, 50, 98])
    for name, size in {"_SHARE_ROWS": 40, "_PART_ROWS": 1, "_BATCH_ROWS": 5}.items():
        monkeypatch.setattr(snapshot, name, size)
    expected = sorted({*range(1, 101)} - {1, 7, 8, 51, 99})
    assert values(lake.path) == expected
    assert opened(lake.path).version != before
    assert values(shutil.move(lake.path, tmp_path / "moved 100%")) == expected


def test_a_copy_is_read_from_its_own_files(kind, tmp_path):
    lake = kind(tmp_path, rows([1]))
    copy = shutil.copytree(lake.path, tmp_path / "copy")
    lake.append(rows([2]))
    assert values(copy) == [1]
    next(copy.rglob("*.parquet")).unlink()
    with pytest.raises(UserError, match=r"copy: its file .*copy/.*parquet is missing"):
        values(copy)


def test_partition_values_of_any_spelling(kind, tmp_path):
    arms = ["a b", "50%", "x=1/2", "é+", "%20", None]
    by = ["variant", "timestamp"] if kind is Delta else ["variant", ("timestamp", "day"), ("n", "bucket[2]")]
    lake = kind(tmp_path, rows(range(6), variant=arms, n=range(6)), partition_by=by)
    found = sorted(fetched(opened(lake.path)), key=lambda row: row["y"])
    assert [(row["variant"], row["timestamp"]) for row in found] == [(arm, START) for arm in arms]


def test_files_are_skipped_by_their_times_unless_they_have_rows_without_one(kind, tmp_path):
    lake = kind(tmp_path, rows([0]))
    for day in (2, 4):
        lake.append(rows([day], day))
    lake.append(pa.concat_tables([rows([7]), rows([8], None)]))
    period = Period(FIRST_DAY + 2 * DAY, FIRST_DAY + 3 * DAY)
    assert sorted(row["y"] for row in fetched(opened(lake.path), period=period)) == [2, 7, 8]


@pytest.mark.parametrize("mode", ["name", "id"])
def test_a_delta_table_with_renamed_columns(mode, tmp_path):
    def field(name, kind, number, stored):
        known_as = stored if mode == "name" else f"col-{number}"
        mapping = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": known_as}
        return {"name": name, "type": kind, "nullable": True, "metadata": mapping}

    def numbered(name, kind, number):
        return pa.field(name, kind, metadata={"PARQUET:field_id": str(number)})

    table = pa.table({"variant": ["a"], "y": [1.0], "z": [2.0], "p": [{"price": 3.0}]})
    lake = Delta(tmp_path, table)
    inner = pa.struct([numbered("price", pa.float64(), 5)])
    kinds = [pa.string(), pa.float64(), pa.float64(), inner]
    schema = pa.schema(map(numbered, table.column_names, kinds, range(1, 5)))
    pq.write_table(pa.table(table.to_pydict(), schema), next(Path(lake.path).glob("*.parquet")))

    inner = {"type": "struct", "fields": [field("cost", "double", 5, "price")]}
    fields = [field("variant", "string", 1, "variant"), field("z", "double", 2, "y")]
    fields += [field("y", "double", 3, "z"), field("q", inner, 4, "p"), field("p", "double", 6, "new")]
    changes = {"schemaString": json.dumps({"type": "struct", "fields": fields})}
    changes["configuration"] = {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "6"}
    lake.commit(needing("columnMapping"), {"metaData": lake.actions("metaData")[0] | changes})
    assert [values(lake.path, path) for path in ("y", "z", "q.cost", "p")] == [[2], [1], [3], [None]]


def test_files_are_skipped_by_the_column_that_has_the_name_today(kind, tmp_path):
    lake = kind(tmp_path, rows([1], sent=rows([1], day=5)["timestamp"]))
    swapped = {"timestamp": "sent", "sent": "timestamp"}
    if kind is Iceberg:
        for old, new in [("timestamp", "spare"), ("sent", "timestamp"), ("spare", "sent")]:
            with lake.table.update_schema() as schema:
                schema.rename_column(old, new)
    else:
        (described,) = lake.actions("metaData")
        schema = json.loads(described["schemaString"])
        for number, field in enumerate(schema["fields"], 1):
            name = field["name"]
            field["metadata"] = {"delta.columnMapping.id": number, "delta.columnMapping.physicalName": name}
            field["name"] = swapped.get(name, name)
        changes = {"schemaString": json.dumps(schema), "configuration": {"delta.columnMapping.mode": "name"}}
        lake.commit(needing("columnMapping"), {"metaData": described | changes})
    table = opened(lake.path)
    assert len(fetched(table, period=Period(start=FIRST_DAY + 3 * DAY))) == 1
    assert not fetched(table, period=Period(end=FIRST_DAY + 3 * DAY))


def test_an_iceberg_table_with_renamed_dropped_and_added_columns(tmp_path):
    pairs = [[{"label": "price", "value": 4.0}]]
    lake = Iceberg(tmp_path, rows([1], z=[2.0], p=[{"price": 3.0, "old": 9.0}], pairs=pairs))
    with lake.table.update_schema() as schema:
        schema.delete_column("y").delete_column("p.old")
        schema.rename_column("p.price", "cost").rename_column("pairs.element.label", "key")
    with lake.table.update_schema() as schema:
        schema.rename_column("z", "y").add_column(("p", "old"), DoubleType())
    with lake.table.update_schema() as schema:
        schema.add_column("z", DoubleType())
    paths = ("y", "z", "p.cost", "p.old", "pairs.price")
    assert [values(lake.path, path) for path in paths] == [[2], [None], [3], [None], [4]]


def test_a_file_without_field_ids_is_read_by_the_tables_mapping(tmp_path):
    lake = Iceberg(tmp_path, rows([1]))
    pq.write_table(rows([2]), tmp_path / "added.parquet")
    lake.table.add_files([f"file://{tmp_path}/added.parquet"])
    with lake.table.update_schema() as schema:
        schema.rename_column("y", "z")
    assert values(lake.path, "z") == [1, 2]


def test_an_iceberg_tables_orc_file_is_read_by_its_field_ids(tmp_path):
    lake = Iceberg(tmp_path, rows([1]))
    fields = [
        pa.field("old name", pa.float64(), metadata={"iceberg.id": "3"}),
        pa.field("y", pa.float64(), metadata={"iceberg.id": "9"}),
    ]
    pyarrow.orc.write_table(pa.table([[2.0], [100.0]], schema=pa.schema(fields)), f"{lake.path}/data/more")
    lake.add(f"{lake.path}/data/more", DataFileContent.DATA, FileFormat.ORC)
    assert values(lake.path) == [1, 2]


def test_a_table_that_is_given_twice_through_a_link_is_refused(tmp_path):
    lake = Delta(tmp_path, rows([1]))
    (tmp_path / "link").symlink_to(lake.path)
    with pytest.raises(UserError, match="is named twice"):
        open_source([lake.path, str(tmp_path / "link")], plan_of(SMALL))


@pytest.mark.parametrize(
    ("content", "form", "message"),
    [
        (DataFileContent.EQUALITY_DELETES, FileFormat.PARQUET, "has equality deletes"),
        (DataFileContent.DATA, FileFormat.AVRO, "has AVRO files"),
    ],
)
def test_what_an_iceberg_table_cannot_have(content, form, message, tmp_path):
    lake = Iceberg(tmp_path, rows([1]))
    lake.add(f"{lake.path}/data/more", content, form)
    with pytest.raises(UserError, match=message):
        values(lake.path)


def test_a_delta_feature_that_is_unknown_is_refused(tmp_path):
    lake = Delta(tmp_path, rows([1]))
    lake.commit(needing("somethingNew"))
    with pytest.raises(UserError, match="somethingNew"):
        values(lake.path)


def test_a_damaged_log_is_named(kind, tmp_path):
    lake = kind(tmp_path, rows([1]))
    lake.append(rows([2]))
    last = max(Path(lake.path).rglob("*.json"))
    last.write_bytes(last.read_bytes()[:-40])
    with pytest.raises(UserError, match=r"events: .* table cannot be read"):
        values(lake.path)


def test_an_iceberg_folder_that_has_held_two_tables_needs_its_metadata_file_or_its_catalog(
    tmp_path, monkeypatch
):
    old = Iceberg(tmp_path, rows([100]))
    old.append(rows([200]))
    old.catalog.drop_table("web.events")
    lake = Iceberg(tmp_path, rows([1]))
    with pytest.raises(UserError, match="the folder has held two tables"):
        values(lake.path)
    assert values(lake.table.metadata_location.removeprefix("file://")) == [1]

    with pytest.raises(UserError, match="Set PYICEBERG_CATALOG__LAKE__URI"):
        values("iceberg://lake?table=web.events")
    monkeypatch.setenv("PYICEBERG_CATALOG__LAKE__URI", lake.uri)
    assert values("iceberg://lake?table=web.events") == [1]
    entry = '[[input.tables]]\ntable = "web.events"\nset = { event = "buy" }'
    for address in ("iceberg://lake", "iceberg://lake?table=web.events"):
        assert opened(address, SMALL + entry).rule.set == {"event": "buy"}
    with pytest.raises(UserError, match="names another table"):
        opened("iceberg://lake?table=web.orders", SMALL + entry)
    with pytest.raises(UserError, match=r"Table does not exist: web\.event"):
        values("iceberg://lake?table=web.event")


def test_without_the_extra(kind, tmp_path, monkeypatch):
    lake, extra = kind(tmp_path, rows([1])), kind.__name__.lower()
    monkeypatch.setitem(sys.modules, f"peekproof.pipeline.sources.lakes.{extra}", None)
    with pytest.raises(UserError, match=f"install peekproof's `{extra}` extra"):
        values(lake.path)


def test_two_tables_with_rules_of_their_own(tmp_path):
    Delta(tmp_path / "a", rows([1]))
    Iceberg(tmp_path, rows([0], z=[2.0]))
    listed = '[[input.tables]]\ntable = "a/events"\n[[input.tables]]\ntable = "web/events"\n'
    matched = '[[input.files]]\nmatch = "web/events"\n'
    for inputs, entries in [([""], listed), (["a/events", "web/events"], matched)]:
        plan = plan_of(SMALL + entries + 'columns = { y = "z" }')
        source = open_source([str(tmp_path / place) for place in inputs], plan)
        assert [each.overrides.own_names(["y"]) for each in source.sample(10)] == [{"y": "y"}, {"y": "z"}]


def test_a_folder_of_tables_is_sampled_for_a_plan_that_lists_them(tmp_path):
    Delta(tmp_path / "a", rows([1]))
    Iceberg(tmp_path, rows([2]))
    samples = open_source([str(tmp_path)]).sample(10)
    assert [(each.entry, each.unlisted) for each in samples] == [("a/events", True), ("web/events", True)]
    pq.write_table(rows([3]), tmp_path / "loose.parquet")
    with pytest.raises(UserError, match="has files of the Delta table"):
        open_source([str(tmp_path)]).sample(10)


def as_table(log):
    table = pa.Table.from_pandas(log, preserve_index=False).replace_schema_metadata()
    at = table.column_names.index("timestamp")
    return table.set_column(at, "timestamp", table["timestamp"].cast(pa.timestamp("us", "UTC")))


@pytest.mark.slow
def test_scheduled_runs_through_an_overwrite_give_a_backfills_rows(kind, tmp_path, capsys):
    log = random_log(0)
    early = log[log.timestamp < log.timestamp.quantile(0.7)]
    undone = early[early.timestamp > early.timestamp.quantile(0.97)].assign(visitor="someone else")
    lake = kind(tmp_path, as_table(early))
    lake.append(as_table(undone))
    plan, output, state = f'lateness = "6h"\n{PLAN}', tmp_path / "out", ["--state", str(tmp_path / "state")]
    assert run(lake.path, plan, output, *state) == run(lake.path, plan, output, *state) == 0
    assert "Nothing is new" in capsys.readouterr().out
    assert len(results(output))
    lake.overwrite(as_table(log))
    assert run(lake.path, plan, output, *state, "--complete") == 0
    assert_same(results(output), expected_rows(log), rtol=1e-6)


@pytest.mark.slow
def test_init_samples_every_partition_and_follow_is_refused(kind, tmp_path, capsys):
    lake = kind(tmp_path, as_table(random_log(0)), partition_by=["event"])
    assert main(["init", lake.path]) == 0
    drafted = capsys.readouterr().out
    assert 'type = "sum"' in drafted
    assert run(lake.path, drafted, tmp_path / "out", "--follow") == 2


def test_the_example_in_the_docs(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[3] / "docs/lakes.md").read_text()
    code, shown = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", page, re.DOTALL).groups()
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert capsys.readouterr().out == shown


@pytest.mark.runners
def test_tables_in_s3(tmp_path, monkeypatch):
    with s3_client(monkeypatch) as client:
        for lake in (Delta(tmp_path, rows([100], n=["a b"])), Iceberg(tmp_path, rows([100], n=["a b"]))):
            lake.overwrite(rows([1, 2], n=["a b", "c"]))
            for file in filter(Path.is_file, Path(lake.path).rglob("*")):
                client.upload_file(str(file), "bucket", str(file.relative_to(tmp_path)))
            shutil.rmtree(lake.path)
        assert values("s3://bucket/events") == values("s3://bucket/web/events/") == [1, 2]
        with pytest.raises(UserError, match="s3://absent"):
            values("s3://absent/events")
