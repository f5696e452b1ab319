"""Promise 2: what a release stored is opened whole, and carried on to a backfill's rows."""

import json
import shutil
import subprocess

import pandas as pd
import pytest
from databases import read_table
from harness import (
    CLOSING,
    START,
    assert_same,
    drop,
    finished,
    read_expected,
    results,
    run,
    running,
    summary,
    wait_for,
)
from naive import HOUR, RICH, random_log
from release import cli
from webhook import answering

from peekproof.pipeline import read_results
from peekproof.pipeline.commands.cli import main
from peekproof.transforms.tables.results import RESULTS, SEGMENTS

pytestmark = pytest.mark.slow

TALLIES = ["rows_read", "rows_used", "rows_late", "duplicates", "pending", "crossovers", "ambiguous"]


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "plan.toml").write_text(RICH)
    return tmp_path / "plan.toml"


@pytest.fixture
def thirds():
    """The last brings some of the second's purchases again, which only their saved ids give away."""
    log = random_log(0)
    first, second, third = (
        log[log.timestamp.between(START + low * HOUR, START + high * HOUR, inclusive="left")]
        for low, high in [(-1, 8), (8, 14), (14, 99)]
    )
    again = second[second.event == "buy"].assign(timestamp=START + 14 * HOUR)
    return first, second, pd.concat([third, again])


def assert_as_a_backfill(out, logs, plan, *options):
    whole = out.with_name("whole")
    assert run(logs, plan, whole, *options) == 0
    found = results(out)
    assert list(found.columns) == RESULTS.names
    assert not found[["provisional", "split_changed"]].isna().any(axis=None)
    assert_same(found, results(whole).drop(columns="provisional"))
    assert_same(
        read_expected(out / "latest.csv"), read_expected(whole / "latest.csv").drop(columns="provisional")
    )
    assert [summary(out)[name] for name in TALLIES] == [summary(whole)[name] for name in TALLIES]


@pytest.mark.parametrize("killed", [False, True], ids=["finished", "killed before it published"])
def test_scheduled_runs_and_their_table_carry_on(killed, release, plan, thirds, logs, tmp_path):
    out, url = tmp_path / "out", f"sqlite:///{tmp_path}/results.db"
    options = ["--state", str(tmp_path / "state"), "--sink", url]
    drop(thirds[0], logs / "0.csv")
    drop(thirds[1], logs / "1.csv")
    rest = ["--plan", plan, "--output", out, *options]
    steps = [
        cli(["run", logs / "0.csv", *rest]),
        f"import shutil; shutil.copytree({str(out)!r}, {str(tmp_path / 'before')!r})",
        cli(["run", logs, *rest]),
    ]
    release.python("\n".join(steps))
    assert (summary(out)["format_version"], summary(out)["step"]) == (release.format, 2)
    assert summary(out)["pending"] > 0
    assert set(read_table(url).format_version) == {release.format}
    if killed:
        shutil.rmtree(out)
        (tmp_path / "before").rename(out)

    assert run(logs, plan, out, *options) == 0
    assert_as_a_backfill(out, logs, plan)
    drop(thirds[2], logs / "2.csv")
    assert run(logs, plan, out, *options) == 0
    assert_as_a_backfill(out, logs, plan)
    assert run(logs, plan, out, *options, "--complete") == 0
    assert_as_a_backfill(out, logs, plan, "--complete")
    assert_same(read_table(url), results(out))


def test_a_followed_folder_carries_on(release, plan, thirds, logs, tmp_path):
    out = tmp_path / "out"
    drop(pd.concat(thirds[:2]), logs / "0.csv")
    words = ["run", logs, "--plan", plan, "--output", out, "--follow"]
    with subprocess.Popen(release.command(cli(words))) as process:
        try:
            wait_for(out, process, lambda tallies: tallies["until"])
        finally:
            process.kill()
    assert summary(out)["format_version"] == release.format
    assert len(results(out)) and summary(out)["pending"]

    drop(thirds[2], logs / "1.csv")
    drop(CLOSING, logs / "2.csv")
    with running(logs, plan, out, "--follow") as process:
        wait_for(out, process, finished)
    assert_as_a_backfill(out, logs, plan)


def test_its_output_is_read_and_its_rows_are_todays(release, plan, logs, tmp_path, capsys):
    out = tmp_path / "out"
    drop(random_log(0), logs / "0.csv")
    release.run(["run", logs, "--plan", plan, "--output", out, "--complete"])
    assert summary(out)["format_version"] == release.format
    released = results(out)
    (out / "report.html").unlink()
    assert run(logs, plan, tmp_path / "today", "--complete") == 0
    assert_same(results(tmp_path / "today"), released)

    def said(command, folder):
        capsys.readouterr()
        assert main([command, str(folder)]) == 0
        return capsys.readouterr().out

    def rows(shown):
        return [line for line in shown.splitlines() if "%" in line and "per_order" in line]

    assert rows(said("show", out)) == rows(said("show", tmp_path / "today")) != []
    assert said("tune", out) == said("tune", tmp_path / "today")
    said("report", out)
    assert "per_order" in (out / "report.html").read_text()

    assert run(logs, plan, out, "--complete") == 0
    assert_as_a_backfill(out, logs, plan, "--complete")


def assert_within(old, new, place=""):
    """Every key of the `old` JSON is still there, with its value. Sentences may be worded anew."""
    if isinstance(old, dict):
        for key in old.keys() - {"format_version", "run", "warnings", "sentence"}:
            assert_within(old[key], new[key], f"{place}.{key}")
    elif isinstance(old, list):
        for before, after in zip(old, new, strict=True):
            assert_within(before, after, place)
    else:
        assert new == (pytest.approx(old) if isinstance(old, float) else old), place


def test_its_json_segments_and_notifications_carry_on(release_at, thirds, logs, tmp_path, capsys):
    release, out, plan, posts = release_at("a479738"), tmp_path / "out", tmp_path / "plan.toml", []
    plan.write_text(f'segments = ["device"]\n{RICH}')
    for at, rows in enumerate(thirds):
        rows["device"] = rows.visitor.str[-1].map(lambda digit: "phone" if digit < "5" else "desk")
        rows["age"] += 100 * (rows.variant == "b")  # a verdict to tell
        drop(rows, (logs if at < 2 else tmp_path) / f"{at}.csv")
    url = f"sqlite:///{tmp_path}/results.db"
    with answering(lambda request: (posts.append(request.body) or 200, {}, None)) as webhook:
        options = ["--state", str(tmp_path / "state"), "--sink", url, "--notify", webhook]
        words = ["run", logs, "--plan", plan, "--output", out, *options]
        # The second run finds nothing new, and tells of the silence.
        said = release.python("\n".join(map(cli, [words, words, ["show", out, "--json"]])))
        told, released = len(posts), summary(out)
        assert run(logs, plan, out, *options) == 0
        assert told == 2
        for post in posts[told:]:  # today's checks may find a doubt, but nothing is told twice
            assert post["silence"] is None
            assert all(it["doubts"] and it["was"] == it["verdict"] == "better" for it in post["experiments"])

    assert run(logs, plan, tmp_path / "today", "--state", str(tmp_path / "another")) == 0
    assert_within(released | {"state": summary(tmp_path / "today")["state"]}, summary(tmp_path / "today"))
    for folder in (out, tmp_path / "today"):
        capsys.readouterr()
        assert main(["show", str(folder), "--json"]) == 0
        assert_within(json.loads(said.splitlines()[-1]), json.loads(capsys.readouterr().out))
    assert read_results(out).segments.schema == SEGMENTS

    (tmp_path / "2.csv").rename(logs / "2.csv")
    assert run(logs, plan, out, *options[:-2], "--complete") == 0
    assert_as_a_backfill(out, logs, plan, "--complete")
    expected = pd.read_parquet(tmp_path / "whole/segments").sort_values(["segment", "level"])
    for found in (pd.read_parquet(out / "segments"), read_table(url, "peekproof_results_segments")):
        assert_same(found.sort_values(["segment", "level"]), expected)
    assert list(pd.read_parquet(out / "segments").columns) == SEGMENTS.names
