"""The same command on Prism, Flink and Spark."""

import json
import os
import site
import subprocess
import sys

import pandas as pd
import psutil
import pytest
from broker import Broker
from harness import (
    CLOSING,
    assert_same,
    command,
    drop,
    finished,
    read_expected,
    results,
    running,
    summary,
    wait_for,
)
from programs import go

pytestmark = pytest.mark.runners


def backfill(case, output, *options):
    (source,) = case.glob("input.*")
    arguments = command(source, case / "plan.toml", output, "--complete", *options)
    done = subprocess.run(arguments, stderr=subprocess.PIPE, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert_same(results(output), read_expected(case / "expected.csv"), rtol=1e-6)
    return done.stderr


@pytest.mark.parametrize("engine", ["prism", "flink", "spark"])
def test_a_backfill(engine, cases, request, tmp_path):
    options = request.getfixturevalue(engine)
    for name in ("shop", "udacity"):
        backfill(cases / name, tmp_path / name, *options)


def test_direct_runner_picks_prism(prism, cases, tmp_path):
    log = backfill(cases / "shop", tmp_path, "--runner", "DirectRunner", *prism[2:], "--verbose")
    assert "Running pipeline with PrismRunner" in log
    assert "back to DirectRunner" not in log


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
            published = {file: file.read_bytes() for file in (out / "results").glob("*.parquet")}
            publish(day + 1)
            broker.send("events", pd.concat([*days[day + 2 :], CLOSING]))
            wait_for(out, process, finished)
            process.terminate()
            assert process.wait(60) == 0
    assert logged("from Checkpoint")
    assert logged("Canceling job invocation")
    assert all(file.read_bytes() == data for file, data in published.items())
    assert_same(results(out), expected, rtol=1e-6)
    assert (summary(out)["rows_read"], summary(out)["rows_late"]) == (sum(map(len, days)) + len(CLOSING), 0)


def test_workers_in_a_clean_environment_are_sent_the_package(flink, cases, tmp_path):
    """The workers start as in Beam's image. They borrow our libraries, but not peekproof."""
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
    backfill(
        cases / "shop", tmp_path / "out", *flink, "--environment_type=PROCESS", "--environment_config", worker
    )
    assert (packages / "peekproof/stats/msprt.py").is_file()
