"""The folder of a Delta, Iceberg or Hudi table is never read as plain files."""

import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import run
from reading import SMALL, values

from peekproof.pipeline.commands.cli import main
from peekproof.transforms.errors import UserError

SIGNS = {
    "Delta": "_delta_log/00000000000000000000.json",
    "Iceberg": "metadata/00001-5f2c.metadata.json",
    "Hudi": ".hoodie/hoodie.properties",
}


def write(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(
        pa.table({"timestamp": ["2026-01-05"], "visitor": ["v"], "variant": ["b"], "y": [1]}), path
    )


@pytest.fixture(params=SIGNS)
def kind(request, tmp_path):
    for name in (f"t/{SIGNS[request.param]}", "t/day=1/a.parquet", "t/day=1/no-ending", "other/a.parquet"):
        write(tmp_path / "lake" / name)
    return request.param


@pytest.mark.parametrize(
    "place", ["", "t", "t/day=1", "t/day=1/a.parquet", "t/day=1/no-ending", "**/*.parquet", "t/*", "*/day=*"]
)
def test_no_part_of_a_table_is_read_as_files(place, kind, tmp_path):
    with pytest.raises(UserError, match=f"{kind} table.*deleted and outdated rows"):
        values(tmp_path / "lake" / place)


def test_nor_through_a_link_a_zip_or_from_inside(kind, tmp_path, logs, monkeypatch):
    (tmp_path / "link").symlink_to(tmp_path / "lake/t/day=1")
    (logs / "a.parquet").symlink_to(tmp_path / "lake/t/day=1/a.parquet")
    monkeypatch.chdir(tmp_path / "lake/t/day=1")
    for place in (
        tmp_path / "link",
        logs,
        ".",
        shutil.make_archive(tmp_path / "t", "zip", tmp_path / "lake/t"),
    ):
        with pytest.raises(UserError, match=f"{kind} table"):
            values(place)


@pytest.mark.slow
def test_every_command_refuses_a_part_of_a_table(kind, tmp_path, capsys):
    part, output = tmp_path / "lake/t/day=1", tmp_path / "out"
    assigned = f"{SMALL}[input]\nassignments = '{part}'"
    for command in [
        lambda: run(part, SMALL, output),
        lambda: run(part, SMALL, output, "--state", str(tmp_path / "state")),
        lambda: run(tmp_path / "lake/other", assigned, output),
        lambda: main(["init", str(part)]),
    ]:
        assert command() == 2
        assert f"{kind} table" in capsys.readouterr().err


def test_files_that_only_lie_near_a_table_are_read(kind, tmp_path):
    (tmp_path / "lake/t/own.csv").write_text("variant,y\nb,2\n")
    (tmp_path / "lake/metadata").mkdir()
    (tmp_path / "lake/metadata/export.metadata.json").write_text("{}")
    assert values(tmp_path / "lake/other") == [1]
    assert values(tmp_path / "lake/t/own.csv") == [2]
