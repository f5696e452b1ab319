import tomllib

import pandas as pd
import pytest
from harness import assert_same, drop, read_expected, results, run, summary

from peekproof.pipeline.commands.cli import main

# A path that does not exist keeps DirectRunner from downloading Prism; it falls back instead.
DIRECT = ["--runner", "DirectRunner", "--prism_location", "/nonexistent/prism"]


@pytest.mark.parametrize("options", [[], DIRECT], ids=["default", "direct"])
@pytest.mark.parametrize("case", ["cookie_cats", "hillstrom", "udacity", "shop", "vanguard"])
def test_case_gives_its_expected_rows(cases, case, options, tmp_path):
    folder = cases / case
    assert run(list(folder.glob("input.*")), folder / "plan.toml", tmp_path, "--complete", *options) == 0
    assert_same(results(tmp_path), read_expected(folder / "expected.csv"), rtol=1e-6)
    if case == "udacity":
        assert summary(tmp_path)["crossovers"] == 1895


def assert_as_expected(folder, out):
    """A case has every window's rows, or the latest ones, or those of the early look."""
    if (folder / "expected.csv").exists():
        found, expected = results(out), read_expected(folder / "expected.csv")
    else:
        latest = out / ("latest_early.csv" if folder.name == "early" else "latest.csv")
        found, expected = (
            pd.read_csv(it).assign(window_end=0) for it in (latest, folder / "expected_latest.csv")
        )
    assert_same(found, expected, rtol=1e-6)


@pytest.mark.parametrize("runs", [1, pytest.param(3, marks=pytest.mark.slow)], ids=["backfill", "scheduled"])
@pytest.mark.parametrize("case", ["picks", "caps", "adjust", "accounts", "early"])
def test_case_gives_its_rows_in_one_run_or_several(cases, case, runs, logs, tmp_path):
    folder, out = cases / case, tmp_path / "out"
    log = pd.read_csv(folder / "input.csv.gz", dtype=str).sort_values("timestamp")
    size = -(-len(log) // runs)
    for number in range(runs):
        drop(log[number * size : (number + 1) * size], logs / f"{number}.csv")
        options = ["--state", str(tmp_path / "state"), "--shards", str(number + 2)] if runs > 1 else []
        options += ["--complete"] if number == runs - 1 and case != "early" else []
        assert run(logs, folder / "plan.toml", out, *options) == 0
    assert_as_expected(folder, out)


def test_asos_gives_the_published_discoveries_and_prior(cases, tmp_path, capsys):
    assert run(cases / "asos/input.csv.gz", cases / "asos/plan.toml", tmp_path, "--complete") == 0
    last = results(tmp_path).groupby(["experiment", "metric", "variant"]).p_value.min()
    assert (last <= 0.05).groupby("metric").sum().tolist() == [21, 38, 22, 20]

    capsys.readouterr()
    assert main(["tune", str(tmp_path)]) == 0
    fitted = tomllib.loads(capsys.readouterr().out)["metrics"]
    for name, metric in tomllib.loads((cases / "asos/plan.toml").read_text())["metrics"].items():
        assert 0.5 < fitted[name]["prior_sd"] / metric["prior_sd"] < 2
