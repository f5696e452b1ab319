"""What must hold for any log."""

import numpy as np
import pytest
from harness import START, assert_same, results, run, summary
from naive import HOUR, PLAN, expected_rows, random_log


@pytest.fixture
def analyse(tmp_path):
    def analyse(log, *options, plan=PLAN, files=1):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        folder.mkdir()
        for at, rows in enumerate(np.array_split(np.arange(len(log)), files)):
            part = log.iloc[rows]
            [
                lambda part=part, at=at: part.to_parquet(folder / f"{at}.parquet", index=False),
                lambda part=part, at=at: part.to_csv(folder / f"{at}.csv.gz", index=False),
                lambda part=part, at=at: part.to_json(
                    folder / f"{at}.jsonl", orient="records", lines=True, date_format="iso"
                ),
            ][at % 3]()
        assert run(folder, plan, tmp_path / "out", *options) == 0
        return results(tmp_path / "out")

    return analyse


@pytest.mark.parametrize("seed", range(4))
def test_rows_match_a_naive_loop(analyse, seed):
    log, until = random_log(seed), START + 15 * HOUR
    assert_same(analyse(log, "--complete"), expected_rows(log))
    assert_same(analyse(log), expected_rows(log, log.timestamp.max()))
    found = analyse(log, "--until", until.isoformat())
    assert_same(found, expected_rows(log, until))
    assert (found.partial == (found.window_end > until)).all()


@pytest.mark.parametrize("seed", range(3))
def test_row_order_files_and_shards_change_nothing(analyse, seed, tmp_path):
    log = random_log(10 + seed)
    base, tallies = analyse(log), summary(tmp_path / "out")
    for files, shards in [(1, 1), (4, 3), (9, 40)]:
        shuffled = log.sample(frac=1, random_state=files)
        assert_same(analyse(shuffled, "--shards", str(shards), files=files), base)
        assert summary(tmp_path / "out") | {"run": ""} == tallies | {"run": ""}


@pytest.mark.parametrize(("mode", "workers"), [("multi_threading", 3), ("multi_processing", 2)])
@pytest.mark.slow
def test_workers_change_nothing(analyse, mode, workers, monkeypatch):
    monkeypatch.setattr("peekproof.pipeline.readers.parts._PART_BYTES", 1)
    log = random_log(20)
    options = ["--direct_running_mode", mode, "--direct_num_workers", str(workers), "--shards", "8"]
    assert_same(analyse(log, *options, files=6), analyse(log))


@pytest.mark.parametrize("seed", range(2))
def test_p_values_depend_on_neither_unit_nor_offset(analyse, seed):
    log = random_log(30 + seed)
    kept = ["window_end", "experiment", "metric", "variant", "p_value", "q_value"]
    base = analyse(log)[kept]
    assert base.p_value.min() < 0.05
    for factor in (1e-9, 1e12):
        assert_same(analyse(log.assign(value=log.value * factor, age=log.age * factor)), base)
    # Beside 1e9 a double holds a mean to about 1e-7.
    assert_same(analyse(log.assign(age=log.age + 1e9)), base, rtol=1e-6)


@pytest.mark.parametrize("correction", ["bh", "by", "bonferroni", "ebh", "none"])
def test_significant_exactly_when_the_intervals_exclude_zero(analyse, correction):
    rows = analyse(random_log(40, visitors=900), "--complete", plan=f'correction = "{correction}"\n{PLAN}')
    assert 0.1 < rows.significant.mean() < 0.9
    assert (rows.significant == (rows.q_value <= 0.05)).all()
    for low, high in [("adjusted_ci_low", "adjusted_ci_high"), ("lift_low", "lift_high")]:
        drawn = rows[rows[low].notna()]
        assert len(drawn) > len(rows) / 2
        assert (drawn.significant == ((drawn[low] > 0) | (drawn[high] < 0))).all()
    assert not np.isinf(rows.select_dtypes(float)).any(axis=None)
