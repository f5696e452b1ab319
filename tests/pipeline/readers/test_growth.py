"""A text file that is read a stretch at a time while it is being written."""

import gzip
import json
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import SMALL, plan_of, read

from peekproof.pipeline.readers import growth, parts
from peekproof.pipeline.readers.files import list_files
from peekproof.pipeline.readers.growth import last_record_end
from peekproof.pipeline.readers.surveying import survey
from peekproof.transforms.check.roles import Present

PLAN = plan_of(SMALL)
NUMBERS = [100, 101, "x", 103, 104, "x", 106]
CSV = "variant,y,note\n" + "".join(f'a,{y},"two\nlines, é\u0a0a"\n' for y in NUMBERS)
JSON = "".join(
    json.dumps({"variant": "a", "p": {"é": 1}, "y": y}, ensure_ascii=False) + "\n" for y in NUMBERS
)
TEXTS = {
    "csv": CSV.encode(),
    "crlf": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16-be": ("\ufeff" + CSV).encode("utf-16-be"),
    "json": JSON.encode(),
}


def stretch(file):
    (part,) = survey([file], PLAN, live=True).parts
    batches = list(parts.read_part(part, PLAN, Present(False, False, False)))
    rows = [row for batch in batches for row in batch.rows.to_pylist()]
    return rows, [row["position"] for batch in batches for row in batch.rejected.to_pylist()]


@pytest.mark.parametrize("form", TEXTS)
@settings(max_examples=8)
@given(st.lists(st.floats(0.15, 1), max_size=4))
def test_stretches_add_up_to_the_whole_file(form, tmp_path_factory, shares):
    path, data = tmp_path_factory.mktemp("grown") / "log", TEXTS[form]
    start, rows, places = 0, [], []
    for share in sorted([*shares, 1]):
        path.write_bytes(data[: int(share * len(data))])
        file = replace(list_files([str(path)])[0], start=start)
        assert file.grows
        stop = last_record_end(file, PLAN)
        more, bad = stretch(replace(file, stop=stop))
        start, rows, places = stop, rows + more, places + bad
    assert [row["column:y"] for row in rows] == [y for y in NUMBERS if y != "x"]
    assert places == (["line 3", "line 6"] if form == "json" else ["line 6", "line 12"])
    assert [row["visitor"] for row in rows] == [
        row["visitor"] for row in stretch(*list_files([str(path)]))[0]
    ]


def test_a_packed_file_is_read_from_an_offset_too(logs):
    (logs / "log.gz").write_bytes(gzip.compress(b"variant,y\na,1\na,x\na,3\na,4\n"))
    rows, (bad,), _ = read([replace(list_files([str(logs)])[0], start=14, stop=22)], SMALL)
    assert (rows["column:y"].tolist(), bad["position"]) == ([3], "line 3")


@pytest.mark.parametrize(
    ("finished", "rest"),
    [
        ("", "variant,y"),
        ("variant,y\ra,1\r", "a,2"),
        ("variant,y\n" + "a,1\n" * 100, 'a,"2\n'),
        ('variant,y\na,"stray\na,2\na,3\n', "a,4"),
        ('{"y": 1}\n{"y": 2}', ""),
        ('{"y": 1}\n', '{"p": {"y": 2}'),
    ],
    ids=range(6),
)
def test_where_the_finished_records_end(finished, rest, logs, monkeypatch):
    monkeypatch.setattr(growth, "LONGEST_LINE", 21)
    (logs / "log").write_bytes((finished + rest).encode())
    assert last_record_end(*list_files([str(logs)]), PLAN) == len(finished)


def test_an_array_does_not_grow(logs):
    (logs / "log.json").write_text('[{"y": 1}]')
    assert not list_files([str(logs)])[0].grows
