"""Damaged and restored state and results."""

import shutil

import numpy as np
import pyarrow as pa
import pytest
from databases import read_table
from harness import assert_same, rejected, results

from peekproof.pipeline.state import checksums
from peekproof.pipeline.state.checkpoint import Checkpoint
from peekproof.pipeline.state.manifest import Saved, read_saved, write_saved
from peekproof.transforms.errors import UserError
from peekproof.transforms.steps.resharding import regrouped
from peekproof.transforms.tables.columns import Names, table_of
from peekproof.transforms.tables.layers import Layers, compacted

KEYS = np.arange(1, 3001, dtype=np.uint64) * np.uint64(10)
ROWS = table_of({"key": KEYS, "arm": Names(np.arange(3000) % 2, ["a", "b"]), "time": np.arange(3000)})


def flip(path, at, bit=0):
    data = bytearray(path.read_bytes())
    data[at] ^= 1 << bit
    path.write_bytes(data)


@pytest.fixture
def saved_layer(tmp_path, monkeypatch):
    """The file of a layer that counts as large, and a function that opens the state."""
    monkeypatch.setattr(checksums, "_SMALL", 0)
    monkeypatch.setattr(checksums, "PAGE", 256)
    checkpoint, layers = Checkpoint(str(tmp_path), "run", Saved("run", 1)), Layers({}, "roll", "key")
    layers.add(ROWS)
    head, layer = checkpoint.save("attribute-0", 1, layers.state())
    return tmp_path / layer, lambda: checkpoint.open("", head)


def test_a_lookup_is_right_or_refused_whichever_bit_has_flipped(saved_layer):
    (path, load), chance = saved_layer, np.random.default_rng(0)
    intact, asked, refused = (
        path.read_bytes(),
        np.array([5, 10, 7770, 7775, 15000, 30000, 30005], np.uint64),
        0,
    )
    places = [*range(0, 700, 3), *chance.integers(len(intact), size=300)]
    for at in places:
        path.unlink()
        path.write_bytes(intact)
        flip(path, at, chance.integers(8))
        try:
            (found,) = Layers(load(), "roll", "key").find(asked)
        except UserError:
            refused += 1
            continue
        assert found.at.tolist() == [1, 2, 4, 5]
        assert found.rows.to_pylist() == ROWS.take([0, 776, 1499, 2999]).to_pylist()
    assert 200 < refused < len(places) - 200  # most pages were not read


def merge(state):
    layers = Layers(state, "roll", "key")
    layers.add(ROWS)
    compacted(layers.state())


@pytest.mark.parametrize(
    "read",
    [
        merge,
        lambda state: list(Layers(state, "roll", "key").all_of(KEYS)),
        lambda state: Layers(state, "roll", "key").prune(lambda layer: layer.slice(1)),
        lambda state: regrouped(lambda _: state, lambda table: table["key"].to_numpy(), 1, 0, 2),
    ],
    ids=["merged", "searched", "pruned", "resharded"],
)
def test_damage_is_never_copied_into_a_new_layer(read, saved_layer):
    path, load = saved_layer
    flip(path, path.stat().st_size * 3 // 4)
    state = load()
    with pytest.raises(UserError, match="damaged"):
        read(state)


def test_a_file_that_is_cut_short_or_swapped_is_refused(saved_layer):
    path, load = saved_layer
    other = pa.BufferOutputStream()
    checksums.write_paged(checksums.PagedFile(str(path), path.name).data, other, "another name")
    for data in (other.getvalue().to_pybytes(), path.read_bytes()[:-260], b""):
        path.unlink()
        path.write_bytes(data)
        with pytest.raises(UserError, match="damaged"):
            load()


def test_no_bit_of_the_manifest_can_change_it_unnoticed(tmp_path):
    saved, path = Saved("lineage", 4, step=7, tally={"rows": {"read": 10}}), tmp_path / "state.json"
    write_saved(str(tmp_path), saved)
    assert read_saved(str(tmp_path)) == saved
    for at in range(path.stat().st_size):
        flip(path, at)
        with pytest.raises(UserError, match=r"state\.json"):
            read_saved(str(tmp_path))
        flip(path, at)


def test_a_rebuild_works_from_a_manifest_that_is_cut_off(shop, capsys):
    shop.deliver(1, 2)
    assert shop.run() == 0
    (shop.state / "state.json").write_bytes((shop.state / "state.json").read_bytes()[:300])
    moved = (shop.logs / "1.csv").rename(shop.logs.with_name("1.csv"))
    before = shop.stored()
    assert (shop.run(), shop.run("--rebuild")) == (2, 2)
    cut_off, gone = capsys.readouterr().err.splitlines()
    assert "--rebuild" in cut_off
    assert "are gone" in gone
    assert shop.stored() == before
    moved.rename(shop.logs / "1.csv")
    assert shop.run("--rebuild") == 0
    shop.assert_as_a_backfill()
    assert not {path for path in before if "step-" in path.name} & shop.stored().keys()


@pytest.mark.slow
def test_damage_to_any_file_is_mended_or_refused(shop, tmp_path):
    for days in ([1, 2, 3], [4]):
        shop.deliver(*days)
        assert shop.run() == 0
    shop.deliver(5)
    intact, codes = shop.stored(), {}
    for path in (path for path, data in intact.items() if data):
        for stray in shop.stored().keys() - intact.keys():
            stray.unlink()
        for each, data in intact.items():
            each.write_bytes(data)
        flip(path, len(intact[path]) // 2)
        before = shop.stored()
        codes[path] = shop.run()
        if codes[path]:
            assert (codes[path], shop.stored()) == (2, before), path
        else:
            shop.assert_as_a_backfill()
    assert {code for path, code in codes.items() if path.name.endswith((".paged", "state.json"))} == {2}
    assert {code for path, code in codes.items() if path.parent.name == "results"} == {0}


@pytest.mark.slow
def test_a_backup_that_is_copied_over_later_results_leaves_none_of_them(shop, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("peekproof.pipeline.state.appending.FULL_ROWS", 1)
    shop.deliver(1, 2, 3, 4)
    assert shop.run() == 0
    for folder in (shop.state, shop.out):
        shutil.copytree(folder, tmp_path / "backup" / folder.name)
    for day in (5, 6, 7):
        shop.deliver(day)
        assert shop.run() == 0
    shutil.copytree(tmp_path / "backup/state", shop.state, dirs_exist_ok=True)
    assert shop.run() == 2
    assert "Restore both" in capsys.readouterr().err
    shutil.copytree(tmp_path / "backup/out", shop.out, dirs_exist_ok=True)
    assert len(results(shop.out)) > len(results(tmp_path / "backup/out"))
    for day in (6, 7):
        (shop.logs / f"{day}.csv").unlink()
    assert shop.run() == 0
    shop.assert_as_a_backfill()


@pytest.mark.slow
def test_rejected_rows_may_be_cleared_away(shop):
    for day in (1, 2, 3):
        rows = shop.rows(day)
        if day != 2:
            rows.loc[0, "visitor"] = None
        rows.to_csv(shop.logs / f"{day}.csv")
        assert shop.run() == 0
        if day == 2:
            shutil.rmtree(shop.out / "rejected")
    assert [row["source"][-5:] for row in rejected(shop.out)] == ["3.csv"]


@pytest.mark.slow
def test_a_rebuild_from_an_older_state_reaches_the_sink(shop, tmp_path):
    sink = ["--sink", url := f"sqlite:///{tmp_path}/rows.db"]
    shop.deliver(1, 2)
    assert shop.run(*sink) == 0
    older = (shop.state / "state.json").read_bytes()
    shop.deliver(3)
    assert shop.run(*sink) == 0
    (shop.state / "state.json").write_bytes(older)
    shop.plan = shop.plan.replace("revenue", "sales")
    assert shop.run(*sink, "--rebuild") == 0
    assert_same(read_table(url), results(shop.out))
