import errno
import os

import pytest
from apache_beam.io.filesystems import FileSystems

from peekproof.pipeline import storage
from peekproof.pipeline.storage import local, remote
from peekproof.pipeline.storage.globs import ends_like
from peekproof.transforms.errors import UserError

DATA = ["a.csv", "b[1].csv", "_day=1/c.csv", "x/d.csv", "x/e.json", "x/y/f.csv"]
HIDDEN = ["_SUCCESS", ".g.csv", "h.csv.tmp", "_temporary/i.csv", "x/.old/j.csv"]
FOUND = {
    "logs": DATA,
    "logs/": DATA,
    "logs/**": DATA,
    "logs/*": DATA,
    "l?gs": DATA,
    "logs/**/*.csv": [name for name in DATA if name.endswith(".csv")],
    "logs/*.csv": ["a.csv", "b[1].csv"],
    "logs/*/*.csv": ["_day=1/c.csv", "x/d.csv"],
    "logs/*/": DATA[2:],
    "logs/**/y": ["x/y/f.csv"],
    "logs/[!b]*.csv": ["a.csv"],
    "logs/b[1].csv": ["b[1].csv"],
    "logs/_temporary/*": ["_temporary/i.csv"],
    "logs/.g.csv": [".g.csv"],
    "logs/a": [],
}


@pytest.mark.parametrize("place", FOUND)
def test_both_sides_find_the_same_files(place, tmp_path):
    for path in [*(f"logs/{name}" for name in DATA + HIDDEN), "logs-old/a.csv"]:
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text("x")
    expected = sorted(f"{tmp_path}/logs/{name}" for name in FOUND[place])
    assert [file.path for file in storage.find(f"{tmp_path}/{place}").files] == expected
    through_beam = remote.Remote(remote._AnyDriver(FileSystems))
    assert sorted(file.path for file in through_beam.find(f"{tmp_path}/{place}").files) == expected


@pytest.mark.parametrize("place", [".", "./", "*.csv", "./*.csv", "**/*.csv", "**", "../logs//*.csv", "../*"])
def test_relative_places(place, logs, monkeypatch):
    (logs / "a.csv").write_text("x")
    monkeypatch.chdir(logs)
    assert [file.path for file in storage.find(place).files] == [str(logs / "a.csv")]


def test_a_glob_on_the_end_of_a_path():
    patterns = ["a[1].csv", "*.csv", "y/*", "x/**/a*", "x/**", "/x/y/*", "[1].csv", "x/*", "y", "*.c"]
    assert [ends_like("/x/y/a[1].csv", pattern) for pattern in patterns] == [True] * 6 + [False] * 4


def test_a_full_disk_is_named_and_the_old_file_kept(tmp_path):
    storage.write_bytes(path := str(tmp_path / "a"), b"old")
    with pytest.raises(UserError, match=f"{tmp_path}: the disk is full"), storage.create(path) as file:
        file.write(b"new")
        raise OSError(errno.ENOSPC, "No space left on device")
    storage.flush(str(tmp_path))
    assert (os.listdir(tmp_path), bytes(storage.mapped(path))) == (["a"], b"old")


def test_a_replacement_that_a_reader_holds_up_is_tried_again(tmp_path, monkeypatch):
    refusals, replace = [PermissionError()] * 2, os.replace

    def held_up(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(local, "_WAITS", (0, 0))
    monkeypatch.setattr(os, "replace", held_up)
    storage.write_bytes(str(tmp_path / "a"), b"new")
    assert (tmp_path / "a").read_bytes() == b"new"
