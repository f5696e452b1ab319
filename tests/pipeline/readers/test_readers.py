import csv
import gzip
import io
import json
import uuid
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from naive import PLAN, random_log
from reading import SMALL, read

from peekproof.pipeline.readers import lines, parquet
from peekproof.transforms.check import cells
from peekproof.transforms.errors import UserError
from peekproof.transforms.plan import Input
from peekproof.transforms.tables.hashing import hash_text


def zipped(log, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("log.csv", log.to_csv())
        archive.writestr("__MACOSX/._log.csv", "junk")


FORMS = {
    "log.parquet": lambda log, path: log.to_parquet(path, row_group_size=50),
    "log.csv": lambda log, path: log.assign(note='two\nlines, "quoted"').to_csv(path),
    "windows.csv": lambda log, path: log.to_csv(
        path, index=False, sep=";", encoding="utf-8-sig", lineterminator="\r\n"
    ),
    "log.tsv.zst": lambda log, path: log.to_csv(path, sep="\t"),
    "log.jsonl": lambda log, path: log.to_json(path, orient="records", lines=True, date_format="iso"),
    "log.zip": zipped,
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_rows_however_it_is_split(name, tmp_path, monkeypatch):
    log = random_log(0)
    log.to_parquet(tmp_path / "plain.pq")
    expected, _, _ = read(tmp_path / "plain.pq", PLAN)
    FORMS[name](log, tmp_path / name)
    monkeypatch.setattr(lines, "BLOCK", 4001)
    monkeypatch.setattr(parquet, "PART_ROWS", 100)
    rows, rejected, count = read(tmp_path / name, PLAN)
    pd.testing.assert_frame_equal(rows, expected)
    assert not rejected
    assert count > 5 or name.endswith((".zst", ".zip"))


def test_a_folder_is_read_without_its_markers_and_nested_fields_by_path(tmp_path):
    (tmp_path / "day=1").mkdir()
    (tmp_path / "_SUCCESS").write_text("done")
    (tmp_path / "day=1/empty.csv").touch()
    pd.DataFrame([{"variant": "a", "p": {"y": 1.5}}]).to_parquet(tmp_path / "day=1/a.parquet")
    (tmp_path / "day=1/b.jsonl.gz").write_bytes(gzip.compress(b'{"variant": 2, "p": {"y": "2.5"}}'))
    rows, _, _ = read(tmp_path, SMALL.replace('"y"', '"p.y"'))
    assert (rows.variant.tolist(), rows["column:p.y"].tolist()) == (["a", "2"], [1.5, 2.5])
    assert rows.visitor.nunique() == 2


@given(
    st.lists(
        st.one_of(st.text('ab ,"\n', max_size=6), st.sampled_from([1, 2, 3, 4])), min_size=1, max_size=20
    )
)
def test_broken_csv_rows_are_rejected_one_by_one(tmp_path_factory, notes):
    broken = {1: b"a\n", 2: b"a,1,x,extra\n", 3: b"\xff,1,x\n", 4: b"a,nan,x\n"}
    data, good, bad = b"variant,y,note\n", [], []
    for at, note in enumerate(notes):
        if note in broken:
            bad.append(f"line {len(data.splitlines()) + 1}")
            data += broken[note]
        else:
            csv.writer(line := io.StringIO()).writerow(["a", at, note])
            data += line.getvalue().encode()
            good.append(at)
    (path := tmp_path_factory.mktemp("csv") / "log.csv").write_bytes(data)
    rows, rejected, _ = read(path, SMALL + '[input]\nencoding = "utf-8"')
    assert list(rows.get("column:y", [])) == good
    assert sorted(row["position"] for row in rejected) == sorted(bad)


def test_an_open_quote_swallows_no_other_row(tmp_path):
    (tmp_path / "log.csv").write_text('variant,y,note\na,1,5" screen\na,2,"open\na,3,fine\n\na,4,fine\n')
    rows, rejected, _ = read(tmp_path / "log.csv", SMALL)
    assert (rows["column:y"].tolist(), [row["position"] for row in rejected]) == ([1, 3, 4], ["line 3"])


@given(
    st.lists(
        st.sampled_from(
            ["", '{"y":', "[1]", "null", "7", '{"variant":"a"},{"variant":"a"}', '{"variant":"a","y":[]}']
        ),
        max_size=8,
    )
)
def test_broken_json_lines_are_rejected_one_by_one(tmp_path_factory, broken):
    good = json.dumps({"variant": "a", "y": 1})
    (path := tmp_path_factory.mktemp("json") / "log.jsonl").write_text("\n".join([good, *broken, good]))
    rows, rejected, _ = read(path, SMALL)
    assert len(rows) == 2
    assert sorted(row["text"] for row in rejected) == sorted(filter(None, broken))


def test_times_in_many_forms():
    forms = [
        "2026-07-01T10:00:00Z",
        "2026-07-01 12:00:00",
        "2026-07-01 10:00:00.000000001 UTC",
        "2026-07-01T05:00-05:00",
    ]
    seconds = int(pd.Timestamp("2026-07-01T10:00Z").timestamp())
    forms += [f"{seconds}{'0' * digits}" for digits in (0, 3, 6, 9)] + [f"{seconds}.0"]
    wrong = ["2026-02-30", "01/02/2026", "20260701", "46027.5", "", "soon", "-1e400"]
    times, bad = cells.time(pa.array(forms + wrong), Input(timezone="Europe/Paris"))
    assert bad.tolist() == [False] * len(forms) + [True] * len(wrong)
    assert set(times[~bad]) == {seconds * 10**6}
    times, bad = cells.time(
        pa.array(["01/07/2026 10:00", "31/02/2026 10:00"]), Input(timestamp_format="%d/%m/%Y %H:%M")
    )
    assert (times[0], bad.tolist()) == (seconds * 10**6, [False, True])


@given(
    st.lists(st.text(max_size=30), min_size=1, max_size=20)
    | st.integers(1, 20).flatmap(lambda n: st.lists(st.text("abc", min_size=n, max_size=n), min_size=2))
)
@example(["", "ten bytes!", "", "0123456789"])
@example(["", ""])
def test_the_hash_of_an_id_matches_plain_splitmix(texts):
    def mix(word):
        for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)]:
            word = (word ^ word >> shift) * factor % 2**64
        return word

    def plain(data):
        word = mix(len(data) * 0x9E3779B97F4A7C15 % 2**64)
        for at in range(0, len(data), 8):
            word = mix(word ^ int.from_bytes(data[at : at + 8], "little"))
        return word

    expected = np.array([plain(text.encode()) for text in texts], np.uint64)
    assert (hash_text(pa.array(["skipped", *texts])[1:]) == expected).all()


def test_one_id_in_each_of_its_encodings():
    ids, plain = [uuid.UUID(int=7), None, uuid.UUID(int=2**127 + 2**70)], Input()
    packed = pa.array([each and each.bytes for each in ids], pa.binary(16))
    for column in (packed, packed.cast(pa.uuid())):
        assert cells.text(column[1:], plain).to_pylist() == ["", str(ids[2])]
    accented = pa.array(["caf\u00e9", "cafe\u0301", "caf\u00e9\u00a0"])
    assert len(set(hash_text(cells.text(accented, plain)))) == 1
    assert cells.names(accented, plain).counts() == {"caf\u00e9": 3}


@pytest.mark.parametrize("ids", [pa.array([2.0**25], pa.float32()), pa.array([b"\xff"])])
def test_ids_that_cannot_be_read_back_are_refused(ids, tmp_path):
    pa.parquet.write_table(pa.table({"visitor": ids, "variant": ["a"], "y": [1]}), tmp_path / "log.parquet")
    with pytest.raises(UserError, match=r"log.parquet: the column 'visitor' .* as text"):
        read(tmp_path / "log.parquet", SMALL)


def test_json_lines_that_differ_in_the_case_of_keys_or_hold_no_single_id(tmp_path):
    log = [{"visitor": "a", "variant": "x", "y": 1}, {"visitor": "b", "Variant": "x", "Y": 2}]
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, log)))
    assert read(tmp_path / "log.jsonl", SMALL)[0]["column:y"].tolist() == [1, 2]
    log += [{"visitor": each, "variant": "x"} for each in ({}, [], ["a"])]
    (tmp_path / "log.jsonl").write_text("\n".join(map(json.dumps, log)))
    assert sorted(row["position"] for row in read(tmp_path / "log.jsonl", SMALL)[1]) == [
        "line 3",
        "line 4",
        "line 5",
    ]


def test_fractions_of_a_second_in_a_format():
    texts = pa.array(["01.07.2026 10:00:00.25+0200", "01.07.2026 10:00:01.1234567+0200", "01.07.2026"])
    times, bad = cells.time(texts, Input(timestamp_format="%d.%m.%Y %H:%M:%S.%f%z"))
    assert (times[:2] - pd.Timestamp("2026-07-01T08:00Z").value // 1000).tolist() == [250_000, 1_123_456]
    assert bad.tolist() == [False, False, True]


def test_small_parquet_files_keep_the_place_of_a_rejected_row(tmp_path):
    for name, visitors in {"a": ["1", "2"], "b": ["3", None]}.items():
        pd.DataFrame({"visitor": visitors, "variant": name, "y": 1}).to_parquet(tmp_path / f"{name}.parquet")
    rows, (bad,), _ = read(tmp_path, SMALL)
    assert (rows.variant.tolist(), bad["source"], bad["position"]) == (
        [*"aab"],
        str(tmp_path / "b.parquet"),
        "row 2",
    )
