"""Live runs, each in a process of its own."""

import json
import os
import random
import subprocess
import time
import tomllib
from functools import partial

import pandas as pd
import pytest
from apache_beam.metrics.execution import MetricsContainer
from apache_beam.runners.worker import statesampler
from apache_beam.utils.counters import CounterFactory
from broker import PASSWORD, Broker
from harness import (
    CLOSING,
    START,
    assert_same,
    command,
    drop,
    finished,
    rejected,
    results,
    run,
    running,
    summary,
    wait_for,
)
from naive import PLAN, expected_rows, random_log

from peekproof.pipeline.live.folder import FileFeed
from peekproof.pipeline.live.source import Cursor, _Poll
from peekproof.pipeline.plan import parse_plan
from peekproof.pipeline.state.checkpoint import Checkpoint, Saved
from peekproof.transforms.steps.layout import Layout
from peekproof.transforms.steps.pace import Pace


def due(days, kill):
    """The days to feed before this one of twenty kills."""
    return [at for at in range(len(days)) if at * 20 // len(days) == kill]


def kill_at_random(chance, *arguments, **options):
    """Windows close a few seconds after the start, so kills fall before, in and after a step."""
    with running(*arguments, **options | {"stdout": subprocess.PIPE}) as process:
        assert process.stdout.readline().startswith(b"Following")
        time.sleep(chance.uniform(0.3, 6))
        assert process.poll() is None


def test_following_a_folder(logs, tmp_path):
    log, out, plan = random_log(0), tmp_path / "out", tmp_path / "plan.toml"
    plan.write_text(PLAN)
    early = log.timestamp < START + pd.Timedelta("13h")
    stray = CLOSING.head(1)
    drop(pd.concat([log[early].astype({"timestamp": str}), stray]), logs / "0.csv")
    with running(logs, plan, out, "--follow") as process:
        wait_for(out, process, lambda tallies: tallies["until"])
        process.terminate()
        assert process.wait() == 0
    expected = expected_rows(log)
    assert summary(out)["pending"] > 0
    assert_same(results(out), expected[expected.window_end <= pd.Timestamp(summary(out)["until"]).ceil("s")])

    drop(log[~early], logs / "1.csv")
    drop(log[early].head(1).assign(timestamp=START), logs / "late.csv")
    drop(CLOSING, logs / "2.csv")
    with running(logs, plan, out, "--follow") as process:
        wait_for(out, process, finished)
        wait_for(
            out,
            process,
            lambda _: (out / "report.html").exists() and "2026-02" in (out / "report.html").read_text(),
        )
    assert_same(results(out), expected)
    assert [(row["source"], row["reason"][:4]) for row in rejected(out)] == [(str(logs / "late.csv"), "late")]


@pytest.mark.slow
@pytest.mark.parametrize("options", [["--runner=FnApiRunner"], ["--direct_num_workers=2"]])
def test_following_with_options_for_beams_own_runner(options, logs, tmp_path):
    log, out, plan = random_log(0), tmp_path / "out", tmp_path / "plan.toml"
    plan.write_text(PLAN)
    drop(log, logs / "0.csv")
    drop(CLOSING, logs / "1.csv")
    with running(logs, plan, out, "--follow", "--shards=2", *options) as process:
        wait_for(out, process, finished)
    assert_same(results(out), expected_rows(log))


def test_the_live_source_reports_beam_metrics(logs, tmp_path):
    plan, log = parse_plan(tomllib.loads(PLAN)), random_log(0)
    drop(pd.concat([log, log.head(2).assign(visitor=None)]), logs / "0.csv")
    closed = START.value // 1000 + 3 * 3600 * 10**6
    work = [[str(logs / "0.csv"), (logs / "0.csv").stat().st_size, 0]]
    poll = _Poll(
        FileFeed([str(logs)], plan),
        plan,
        Layout(1),
        Checkpoint(str(tmp_path), "run", Saved("run", 1)),
    )
    poll.checkpoint.claim()
    cursor = Cursor({"files": {}}, Pace(watermark=closed), 1, closed, work=work, began=1)
    sampler, metrics = statesampler.StateSampler("", CounterFactory()), MetricsContainer("poll")
    statesampler.set_current_tracker(sampler)
    try:
        with sampler.scoped_state("poll", "process", metrics_container=metrics):
            assert [*poll._read(cursor), *poll._mark(cursor)]
    finally:
        statesampler.set_current_tracker(None)
    found = metrics.get_cumulative()
    counters = {key.metric.name: value for key, value in found.counters.items()}
    late = int((log.timestamp < START + pd.Timedelta("3h")).sum())
    assert counters == {"rows_read": len(log) + 2, "rows_rejected": 2, "rows_late": late}
    assert [key.metric.name for key in found.gauges] == ["lag_seconds"]


@pytest.mark.services
def test_twenty_kills_of_a_followed_folder(case, logs, tmp_path):
    (plan, days, expected), out, chance = case, tmp_path / "out", random.Random(0)
    for kill in range(20):
        for at in due(days, kill):
            drop(days[at], logs / f"{at}.csv")
        kill_at_random(chance, logs, plan, out, "--follow")
        if (out / "summary.json").exists():
            assert not results(out).duplicated(["window_end", "experiment", "metric", "variant"]).any()
    drop(CLOSING, logs / "closing.csv")
    with running(logs, plan, out, "--follow") as process:
        wait_for(out, process, finished)
    assert_same(results(out), expected, rtol=1e-6)
    assert summary(out)["rows_read"] == sum(map(len, days)) + len(CLOSING)


@pytest.mark.services
def test_twenty_kills_of_scheduled_runs(case, logs, tmp_path):
    (plan, days, expected), out, chance = case, tmp_path / "out", random.Random(0)
    state = tmp_path / "state"
    pieces = [rows for day in days for _, rows in day.groupby(day.timestamp.str[11:13].astype(int) // 6)]
    kills, longest = 0, 0.6
    for at, rows in enumerate(pieces):
        drop(rows, logs / f"{at}.csv")
        if at < 2 or kills == 20:
            continue
        before = set(state.glob("step-*"))
        with running(logs, plan, out, "--state", state) as process:
            # Most of a run is start-up, so the clock starts once it begins to save.
            while process.poll() is None and not set(state.glob("step-*")) - before:
                time.sleep(0.005)
            time.sleep(chance.uniform(0, longest))
            if process.poll() is None:
                kills += 1
            else:
                longest *= 0.7  # on this machine a run ends sooner
    assert kills == 20
    assert run(logs, plan, out, "--state", str(state), "--complete") == 0
    assert_same(results(out), expected, rtol=1e-6)
    assert summary(out)["rows_read"] == sum(map(len, days))


@pytest.mark.services
def test_kafka_in_and_out_through_kills_and_a_broker_restart(case, tmp_path):
    (plan, days, expected), out, chance = case, tmp_path / "out", random.Random(1)
    with Broker(tmp_path) as broker, (tmp_path / "log").open("w") as log:
        broker.create("events", 3)
        broker.create("rows", 1)
        producer = broker.producer()
        send = partial(broker.send, "events")  # partition 2 stays empty
        (tmp_path / "client").write_text(
            "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\nsasl.username=reader"
        )
        secrets = {
            "PEEKPROOF_KAFKA_CONFIG": str(tmp_path / "client"),
            "PEEKPROOF_KAFKA_SASL_PASSWORD": PASSWORD,
        }
        options = {"env": os.environ | secrets, "stdout": log, "stderr": log}
        arguments = [
            f"kafka://{broker.secure}/events",
            plan,
            out,
            "--sink",
            f"kafka://{broker.secure}/rows",
            "--verbose",
        ]

        producer.produce("events", b'{"cut', partition=0)
        producer.produce("events", None, partition=0)
        assert producer.flush(60) == 0
        with running(*arguments, **options) as process:
            send(pd.concat(days[:2]))
            wait_for(out, process, lambda tallies: tallies["until"])
            broker.restart()
            send(days[2])
            wait_for(out, process, lambda tallies: tallies["until"] > days[2].timestamp.min())
        for kill in range(20):
            for at in due(days[3:], kill):
                send(days[3 + at])
            kill_at_random(chance, *arguments, **options)
        with running(*arguments, **options) as process:
            send(CLOSING)
            wait_for(out, process, finished)

        missing = subprocess.run(command(f"kafka://{broker.secure}/absent", plan, tmp_path / "no"), **options)
        sent = {message.key(): json.loads(message.value()) for message in broker.messages("rows")}
        assert "absent" not in broker.topics()

    assert_same(results(out), expected, rtol=1e-6)
    rows = pd.DataFrame(sent.values())
    assert_same(rows.assign(window_end=pd.to_datetime(rows.window_end)), expected, rtol=1e-6)
    assert [row["position"] for row in rejected(out)] == ["offset 0", "offset 1"]
    assert summary(out)["rows_read"] == sum(map(len, days)) + len(CLOSING) + 2
    assert missing.returncode == 2
    assert not any(
        PASSWORD.encode() in path.read_bytes() for path in [tmp_path / "log", *out.rglob("*.json")]
    )
