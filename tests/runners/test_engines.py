"""The same command on Prism, Flink and Spark."""

import json
import os
import site
import subprocess
import sys
from pathlib import Path

import pandas as pd
import psutil
import pytest
from broker import Broker
from harness import (
    CLOSING,
    IDENTITY,
    assert_same,
    command,
    drop,
    finished,
    read_expected,
    results,
    run,
    running,
    summary,
    wait_for,
)
from naive import PLAN, expected_rows, random_log
from programs import free_ports, go
from warehouses import into_sqlite

pytestmark = pytest.mark.runners


def backfill(source, plan, output, *options):
    """Gives what was written to stderr."""
    arguments = command(source, plan, output, "--complete", *options)
    done = subprocess.run(arguments, stderr=subprocess.PIPE, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.fixture
def check_backfill(case, logs, tmp_path):
    def check(*options):
        plan, days, expected = case
        for at in range(3):
            drop(pd.concat(days[at::3]), logs / f"{at}.csv")
        said = backfill(logs, plan, tmp_path / "out", *options)
        assert_same(results(tmp_path / "out"), expected, rtol=1e-6)
        return said

    return check


@pytest.mark.parametrize("engine", ["flink", "spark"])
def test_a_backfill(engine, check_backfill, request):
    check_backfill(*request.getfixturevalue(engine))


def test_a_database_with_saved_state(prism, case, tmp_path):
    (plan, days, expected), state = case, ["--state", str(tmp_path / "state")]
    address = into_sqlite(tmp_path, events=pd.concat(days[:6])) + "?table=events"
    assert run(address, plan, tmp_path / "out", *state, "--shards", "4") == 0
    into_sqlite(tmp_path, events=pd.concat(days))
    backfill(address, plan, tmp_path / "out", *state, *prism)
    assert_same(results(tmp_path / "out"), expected, rtol=1e-6)


def test_direct_runner_picks_prism(prism, check_backfill):
    log = check_backfill("--runner", "DirectRunner", *prism[2:], "--verbose")
    assert "Running pipeline with PrismRunner" in log
    assert "back to DirectRunner" not in log


@pytest.mark.parametrize(("engine", "name"), [("prism", "shop"), ("spark", "udacity"), ("flink", "metrics")])
def test_a_public_case(cases, engine, name, request, tmp_path):
    (source,) = (cases / name).glob("input*")
    backfill(source, cases / name / "plan.toml", tmp_path / "out", *request.getfixturevalue(engine))
    assert_same(results(tmp_path / "out"), read_expected(cases / name / "expected.csv"), rtol=1e-6)


def test_an_alias_and_segments_on_flink(flink, logs, tmp_path):
    log, plan = random_log(0, 400), tmp_path / "plan.toml"
    plan.write_text('segments = ["device"]\n' + PLAN + '[columns]\nalias = "account"\n')
    odd = log.visitor.str[1:].astype(int) % 2 == 1
    log = log.assign(account="a-" + log.visitor, device=odd.map({True: "phone", False: "desk"}))
    # Outcomes that follow an exposure have only the account, and are in another file than it.
    first = log[log.variant.notna()].groupby("visitor").timestamp.min()
    linked = log.variant.isna() & (log.timestamp > log.visitor.map(first))
    drop(log[~linked], logs / "0.csv")
    drop(log[linked].assign(visitor=None), logs / "1.csv")
    backfill(logs, plan, tmp_path / "out", *flink)
    assert_same(results(tmp_path / "out"), expected_rows(log))
    levels = pd.read_parquet(tmp_path / "out/segments")
    for level, rows in log.groupby("device"):
        expected = expected_rows(rows).drop(columns=["q_value", "family_size"])
        last = [
            frame.sort_values("window_end").groupby(IDENTITY[1:]).tail(1)
            for frame in (levels[levels.level == level], expected)
        ]
        assert_same(*(frame.assign(window_end=0) for frame in last))


def test_following_a_folder_on_prism(prism, case, logs, tmp_path):
    (plan, days, expected), out = case, tmp_path / "out"
    for at, rows in enumerate(days[:3]):
        drop(rows, logs / f"{at}.csv")
    with running(logs, plan, out, "--follow", *prism) as process:
        wait_for(out, process, lambda tallies: tallies["until"])
        engines = psutil.Process(process.pid).children()
        process.terminate()
        assert process.wait(60) == 0
    assert engines and not psutil.wait_procs(engines, 30)[1]

    with running(logs, plan, out, "--follow", *prism) as process:
        drop(days[3], logs / "3.csv")
        wait_for(out, process, lambda tallies: tallies["until"] > days[3].timestamp.min())
        drop(pd.concat([*days[4:], CLOSING]), logs / "rest.csv")
        wait_for(out, process, finished)
    assert_same(results(out), expected, rtol=1e-6)


def test_a_flink_stream_recovers_from_a_killed_worker(flink, case, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)  # the worker is `python`
    (plan, days, expected), out = case, tmp_path / "out"
    options = [*flink, "--checkpointing_interval=30000", "--experiments=use_loopback_process_worker"]

    def logged(words):
        return (tmp_path / "engine.log").read_text().count(words)

    def publish(day):
        broker.send("events", days[day])
        wait_for(out, process, lambda tallies: (tallies["until"] or "") > days[day].timestamp.min())

    with Broker(tmp_path) as broker:
        broker.create("events", 3)
        with running(f"kafka://{broker.address}/events", plan, out, *options) as process:
            broker.send("events", days[0])
            publish(1)
            # The kill must come when more is published than Flink's last checkpoint knows of.
            for day in range(2, 7):
                taken = logged("Completed checkpoint")
                wait_for(out, process, lambda _, taken=taken: logged("Completed checkpoint") > taken)
                publish(day)
                if logged("Completed checkpoint") == taken + 1:
                    break
            else:
                pytest.fail("every step was followed by a checkpoint")
            (worker,) = psutil.Process(process.pid).children()
            worker.kill()
            published = {file: pd.read_parquet(file) for file in (out / "results").glob("*.parquet")}
            publish(day + 1)
            broker.send("events", pd.concat([*days[day + 2 :], CLOSING]))
            wait_for(out, process, finished)
            process.terminate()
            assert process.wait(60) == 0
    assert logged("from Checkpoint")
    assert logged("Canceling job invocation")
    assert sum(map(len, published.values()))
    for file, rows in published.items():  # later steps add to a file, and change none of its rows
        pd.testing.assert_frame_equal(pd.read_parquet(file)[: len(rows)], rows, check_exact=True)
    assert_same(results(out), expected, rtol=1e-6)
    assert (summary(out)["rows_read"], summary(out)["rows_late"]) == (sum(map(len, days)) + len(CLOSING), 0)


@pytest.fixture
def own_workers(tmp_path):
    """The options for workers that start as in Beam's image, with our libraries but not peekproof."""
    clean = tmp_path / "clean"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", clean], check=True)
    (packages,) = clean.glob("lib/*/site-packages")
    for folder in (
        path for path in sys.path if path.endswith("site-packages") and path not in site.getsitepackages()
    ):
        for entry in os.scandir(folder):
            if "peekproof" not in entry.name and not (packages / entry.name).exists():
                (packages / entry.name).symlink_to(entry.path)
    imports = [clean / "bin/python", "-I", "-c", "import apache_beam, peekproof.stats"]
    assert b"No module named 'peekproof'" in subprocess.run(imports, capture_output=True).stderr

    variables = {"PATH": f"{clean}/bin:{os.environ['PATH']}", "RUN_PYTHON_SDK_IN_DEFAULT_ENVIRONMENT": "1"}
    worker = json.dumps({"command": str(go("container")), "env": variables})
    return ["--environment_type=PROCESS", "--environment_config", worker]


def test_a_detached_stream_outlives_its_launcher_and_a_refused_successor(
    flink, own_workers, case, logs, tmp_path
):
    (plan, days, expected), out = case, tmp_path / "out"
    arguments = [logs, plan, out, "--follow", *flink, *own_workers, "--detach"]

    def publish(day):
        drop(days[day], logs / f"{day}.csv")
        wait_for(out, None, lambda tallies: (tallies["until"] or "") > days[day].timestamp.min())

    subprocess.run(command(*arguments), check=True, timeout=600)
    publish(0)
    assert list(tmp_path.glob("clean/lib/*/site-packages/peekproof/stats/msprt.py"))  # it was sent to them
    assert not Path("pipeline_options.json").exists()
    detached = summary(out)["run"]
    nobody = ["--job_endpoint", f"127.0.0.1:{free_ports(1)[0]}", "--job_server_timeout=1"]
    nobody.append("--sdk_container_image=none")  # so the package is not built again
    assert subprocess.run(command(*arguments, *nobody), timeout=600).returncode == 1
    publish(1)
    assert summary(out)["run"] == detached

    with running(logs, plan, out, "--follow") as process:
        wait_for(out, process, lambda _: (out / ".peekproof/state/owner").read_text() != detached)
        drop(pd.concat([*days[2:], CLOSING]), logs / "rest.csv")
        wait_for(out, process, finished)
        wait_for(out, process, lambda _: "a later run has taken it" in (tmp_path / "engine.log").read_text())
    assert_same(results(out), expected, rtol=1e-6)
