"""A standalone Flink cluster. Input, state and output are in S3 or Kafka, so no disk is shared."""

import signal
import subprocess

import pandas as pd
import pytest
from broker import Broker
from cluster import Cluster, kill
from harness import CLOSING, assert_same, command, finished, run, running
from stores import s3_client

from peekproof.pipeline.output import stored

pytestmark = pytest.mark.runners
OUT = "s3://bucket/out"


@pytest.fixture
def upload(monkeypatch):
    with s3_client(monkeypatch) as client:
        yield lambda key, rows: client.put_object(Bucket="bucket", Key=key, Body=rows.to_csv(index=False))


@pytest.fixture
def cluster(upload, tmp_path):
    with Cluster(tmp_path / "cluster") as cluster:
        yield cluster


def results(output):
    return stored.read_results(output).to_pandas()


def wait_for(cluster, process, condition):
    def is_met():
        assert process.poll() is None
        return (summary := stored.summary_if_there(OUT)) and condition(summary)

    cluster.wait_until(is_met)


def test_a_backfill_a_scheduled_run_and_one_that_is_interrupted(cluster, upload, case):
    plan, days, expected = case
    scheduled = ["s3://bucket/logs", plan, OUT, "--state", "s3://bucket/state"]
    upload("logs/0.csv", pd.concat(days[:6]))
    assert run(*scheduled) == 0
    upload("logs/1.csv", pd.concat(days[6:]))
    subprocess.run(command(*scheduled, "--complete", *cluster.options), check=True, timeout=600)
    assert_same(results(OUT), expected, rtol=1e-6)

    backfill = ["s3://bucket/logs", plan, "s3://bucket/backfill", "--complete", *cluster.options]
    subprocess.run(command(*backfill), check=True, timeout=600)
    assert_same(results("s3://bucket/backfill"), expected, rtol=1e-6)
    # A worker for each task manager and job, and not for each stage.
    assert cluster.logged("Control channel established") == 2 * 2

    with running(*backfill) as process:
        cluster.wait_until(lambda: len(cluster.jobs()) == 3)
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 130
    assert [job["state"] for job in cluster.jobs()] == ["FINISHED", "FINISHED", "CANCELED"]


def test_a_stream_loses_a_task_manager_and_goes_on_with_other_readers(cluster, case, tmp_path):
    plan, days, expected = case

    def publish(day, partitions):
        broker.send("events", days[day], partitions=partitions)
        wait_for(cluster, process, lambda summary: (summary["until"] or "") > days[day].timestamp.min())

    def checkpoints():
        return cluster.ask(f"jobs/{cluster.jobs()[-1]['jid']}/checkpoints")["counts"]

    with Broker(tmp_path) as broker:
        broker.create("events", 2)
        address = f"kafka://{broker.address}/events"
        arguments = [address, plan, OUT, *cluster.options, "--shards=4", "--checkpointing_interval=5000"]
        with running(*arguments) as process:
            publish(0, [0, 1])
            cluster.wait_until(lambda: checkpoints()["completed"])
            publish(1, [0, 1])
            broker.send("events", days[2])
            kill(cluster.task_managers[0])
            cluster.add_task_manager()
            broker.grow("events", 3)
            publish(3, [0, 1, 2])
            assert checkpoints()["restored"]
            cluster.wait_until(lambda: min(cluster.records_out("Readers")) > 0)
            process.terminate()
            assert process.wait(120) == 0
        assert [job["state"] for job in cluster.jobs()] == ["CANCELED"]

        with running(*arguments, "--parallelism=1", stderr=subprocess.PIPE, text=True) as process:
            broker.send("events", pd.concat([*days[4:], CLOSING]), partitions=[0, 1, 2])
            wait_for(cluster, process, finished)
            # Flink would restart the job for ever.
            broker.delete("events")
            assert process.wait(120) == 2
            assert "no such topic, or it was deleted" in process.stderr.read()
        assert [job["state"] for job in cluster.jobs()] == ["CANCELED"] * 2
    assert_same(results(OUT), expected, rtol=1e-6)
    summary = stored.read_summary(OUT)
    assert (summary["rows_read"], summary["rows_late"]) == (sum(map(len, days)) + len(CLOSING), 0)
