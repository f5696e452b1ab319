"""Files that are read run by run give what one run over them all gives, or an error."""

import json
import random
from dataclasses import replace

import pandas as pd
import pytest
from reading import SMALL, plan_of

from peekproof.pipeline.readers import local_forms, parts
from peekproof.pipeline.readers.learned import Learned
from peekproof.pipeline.readers.surveying import survey
from peekproof.transforms.errors import UserError

PLAN = plan_of('name = "x"\n' + SMALL)
ISO = "2026-01-05"


@pytest.fixture(autouse=True)
def small_heads(monkeypatch):
    monkeypatch.setattr(local_forms, "HEAD_BYTES", 200)


def write(path, dates=(ISO,), values=("1",), delimiter=",", note=""):
    """The cells come after enough plain rows to lie beyond the head, if the first of them is None."""
    rows = [(date, value) for date in dates for value in values if date and value]
    rows = [(ISO, "1")] * 30 * (None in (dates[0], values[0])) + rows
    table = pd.DataFrame(rows, columns=["timestamp", "y"]).assign(visitor="v", variant="a", note=note)
    if path.suffix == ".parquet":
        table.to_parquet(path)
    else:
        table.to_csv(path, sep=delimiter, index=False)
    return parts.list_inputs([str(path)], PLAN)


def read(runs, *, live=False):
    """The times and values of the rows, with the record put through JSON between the runs."""
    saved, rows = None, []
    for files in runs:
        found = survey(files, PLAN, Learned.of(saved), live=live)
        learned = found.learned
        for part in found.parts:
            for checked in parts.read_part(part, PLAN, found.present):
                rows += checked.rows.select(["time", "column:y"]).to_pylist()
                learned = learned.with_tally(checked.tally)
        saved = json.loads(json.dumps(learned.plain()))
    return [(str(pd.Timestamp(row["time"], unit="us").date()), row["column:y"]) for row in rows]


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("head", [[], [None]])
def test_the_order_of_dates_and_the_decimal_mark_carry_over(live, head, logs):
    first = write(logs / "a.csv", [*head, "31/01/2026"], ["2,5"], ";")
    second = write(logs / "b.csv", ["01/02/2026"], ["1.234"], ";")
    assert read([first, second], live=live)[-2:] == [("2026-01-31", 2.5), ("2026-02-01", 1234)]


def test_a_file_with_the_other_order_is_refused(logs):
    runs = [write(logs / "a.csv", ["31/01/2026"]), write(logs / "b.csv", ["02/13/2026"])]
    with pytest.raises(UserError, match=r"both '31/01/2026' \(.*a.csv, line 2\) and '02/13/2026'"):
        read(runs)


def test_a_later_file_shows_that_a_number_was_misread(logs):
    runs = [write(logs / "a.csv", values=["1.234"], note="1,5"), write(logs / "b.csv", values=["2,5"])]
    assert read(runs[:1]) == [(ISO, 1.234)]
    with pytest.raises(UserError, match=r"""'2,5' .* `decimal` is ",", but '1.234' \(.*a.csv, line 2\)"""):
        read(runs)


def test_so_does_a_file_that_has_grown(logs):
    (before,) = write(logs / "a.csv", values=["1.234"])
    (after,) = write(logs / "a.csv", values=["1.234", "2,5"])
    with pytest.raises(UserError, match=r"but '1.234' \(.*a.csv, line 2\) was read before"):
        read([[replace(after, start=before.size)]])


def test_a_later_file_shows_how_to_read_dates_that_were_rejected(logs):
    runs = [write(logs / "a.parquet", [ISO, "01/02/2026"]), write(logs / "b.csv", ["13/02/2026"])]
    with pytest.raises(UserError, match=r"""`date_order` is "dmy", but '01/02/2026' \(.*a.parquet"""):
        read(runs)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_random_files_run_by_run_are_read_as_in_one_run(seed, logs):
    choice, agreed = random.Random(seed).choice, 0
    for attempt in range(12):
        runs = [
            write(
                logs / f"{attempt}-{number}.{choice(['csv', 'csv', 'parquet'])}",
                [choice([None, ISO]), choice([ISO, ISO, "01/02/2026", "13/02/2026", "13/02/2026"])],
                ["1", choice(["1", "1.234", "1,234", "2,5", "2,5", "2.5"])],
                choice(",;"),
                choice(["", "1,5"]),
            )
            for number in range(2)
        ]
        try:
            run_by_run = read(runs)
        except UserError:
            continue
        assert run_by_run == read([[file for files in runs for file in files]])
        agreed += 1
    assert agreed > 1


@pytest.mark.parametrize("text", ["variant,y,Country\na,1,US\n", '{"variant": "a", "y": 1, "country": "US"}'])
def test_a_changed_plan_finds_its_new_column_in_the_files_read_before(text, logs):
    (logs / "a").write_text(text)
    files = parts.list_inputs([str(logs)], PLAN)
    learned = survey(files, PLAN).learned
    changed = plan_of(SMALL + '[input]\nwhere = { country = "US" }')
    assert "country" in survey([], changed, learned, read_before=files).learned.columns
    with pytest.raises(UserError, match="there is no column 'county'"):
        survey([], plan_of(SMALL + '[input]\nwhere = { county = "US" }'), learned, read_before=files)


def test_a_column_that_would_change_how_earlier_rows_were_read_is_refused(logs):
    (logs / "a.csv").write_text("variant,y\na,1\n")
    (logs / "b.csv").write_text("variant,y,experiment\na,1,x\n")
    first, second = parts.list_inputs([str(logs)], PLAN)
    with pytest.raises(UserError, match="that earlier files lacked"):
        survey([second], PLAN, survey([first], PLAN).learned)
