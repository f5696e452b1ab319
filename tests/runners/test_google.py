"""Pub/Sub against a fake server, BigQuery with stand-ins for its connectors, and Dataflow's job graph."""

import json
import runpy
import socket
import sys
from pathlib import Path
from subprocess import PIPE

import apache_beam as beam
import pandas as pd
import pytest
from harness import (
    CLOSING,
    START,
    assert_same,
    drop,
    finished,
    rejected,
    results,
    run,
    running,
    wait_for,
)
from naive import PLAN, expected_rows, random_log
from programs import free_ports, go, serving
from webhook import answering

pytestmark = pytest.mark.runners

DEPLOY = Path(__file__).parents[2] / "deploy"
DRY_RUN = [
    "--runner=DataflowRunner",
    "--project=web-shop",
    "--region=europe-west1",
    "--temp_location=gs://bucket/tmp",
    "--no_auth",
    "--dry_run=True",
]


def test_pubsub_gives_the_rows_of_a_backfill(tmp_path, monkeypatch, capsys):
    from google.cloud import pubsub_v1

    (port,) = free_ports(1)
    monkeypatch.setenv("PUBSUB_EMULATOR_HOST", f"127.0.0.1:{port}")
    log, out, plan = random_log(0).sort_values("timestamp"), tmp_path / "out", tmp_path / "plan.toml"
    # The fake keeps no order, so only the closing events may close a window.
    plan.write_text('lateness = "10d"\n' + PLAN)
    topic, arguments = (
        "projects/web-shop/topics/events",
        ["pubsub://web-shop/events", plan, out, "--shards", "2"],
    )

    def send(rows):
        lines = rows.to_json(orient="records", lines=True, date_format="iso", date_unit="us").splitlines()
        for sent in [publisher.publish(topic, line.encode()) for line in lines]:
            sent.result(60)

    def all_taken(_):
        print(file=fake.stdin, flush=True)
        return fake.stdout.readline() == "0\n"

    with serving([go("pubsub"), str(port)], port, stdin=PIPE, stdout=PIPE, text=True) as fake:
        publisher = pubsub_v1.PublisherClient()
        publisher.create_topic(name=topic)
        pubsub_v1.SubscriberClient().create_subscription(
            name="projects/web-shop/subscriptions/events", topic=topic
        )
        publisher.publish(topic, b'{"cut').result(60)
        send(
            pd.concat(
                [log, log.head(1).assign(timestamp=START.replace(year=1971), variant=None, event="ping")]
            )
        )
        with running(*arguments) as process:
            wait_for(out, process, all_taken)
            send(CLOSING)
            wait_for(out, process, finished)
        assert run(*arguments) == 2
    assert "--update" in capsys.readouterr().err
    assert_same(results(out), expected_rows(log))
    assert [row["text"] for row in rejected(out)] == ['{"cut']


@pytest.fixture
def catalogue(monkeypatch):
    """What BigQuery's API says of each table. Google's own client asks a stand-in for it."""
    import google.auth.credentials

    tables = {"events": {"type": "TABLE"}}

    def answer(request):
        name = request.path.partition("?")[0].removeprefix(
            "/bigquery/v2/projects/web-shop/datasets/web/tables/"
        )
        if name not in tables:
            return 404, {}, {"error": {"message": "Not found"}}
        tables[name] |= request.body or {}
        reference = {"projectId": "web-shop", "datasetId": "web", "tableId": name}
        return 200, {}, tables[name] | {"tableReference": reference}

    monkeypatch.setattr(
        google.auth, "default", lambda **_: (google.auth.credentials.AnonymousCredentials(), None)
    )
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with answering(answer) as address:
        monkeypatch.setenv("BIGQUERY_EMULATOR_HOST", address)
        yield tables


def test_a_whole_table_of_bigquery(catalogue, tmp_path, monkeypatch, capsys):
    log = random_log(0)
    rows = log.astype(object).where(log.notna(), None).to_dict("records")
    monkeypatch.setattr(beam.io, "ReadFromBigQuery", lambda **_: beam.Create(rows))
    arguments = ["bigquery://web-shop/web/events", PLAN, tmp_path / "out"]
    assert run(*arguments, "--complete") == 0
    assert_same(results(tmp_path / "out"), expected_rows(log))

    rows.clear()
    assert run(*arguments) == 2
    assert "None of the 0 rows" in capsys.readouterr().err


def test_nested_columns_of_bigquery(catalogue, tmp_path, monkeypatch):
    log = random_log(0)
    rows = [
        {
            "timestamp": row["timestamp"],
            "User": {"id": row["visitor"]},
            "params": [{"key": "value", "value": {"text": None, "number": row["value"]}}],
            "extra": json.dumps({"age": row["age"]}),
            **{name: row[name] for name in ("event_id", "experiment", "variant", "event")},
        }
        for row in log.astype(object).where(log.notna(), None).to_dict("records")
    ]
    monkeypatch.setattr(beam.io, "ReadFromBigQuery", lambda **_: beam.Create(rows))
    plan = PLAN.replace('column = "age"', 'column = "extra.age"')
    plan += '[columns]\nvisitor = "user.id"\nvalue = "params.value"\n'
    assert run("bigquery://web-shop/web/events", plan, tmp_path / "out", "--complete") == 0
    assert_same(results(tmp_path / "out"), expected_rows(log))


@pytest.mark.parametrize(
    ("table", "cure"),
    [
        ("recent", "is a view"),
        ("evnets", "no such table"),
    ],
)
def test_bigquery_is_checked_before_starting(table, cure, catalogue, tmp_path, monkeypatch, capsys):
    catalogue["recent"] = {"type": "VIEW"}
    monkeypatch.setattr(beam.io, "ReadFromBigQuery", lambda **_: beam.Create([]))
    monkeypatch.setattr(beam.Pipeline, "run", lambda _: pytest.fail("the job was started"))
    assert run(f"bigquery://web-shop/web/{table}", PLAN, tmp_path / "out") == 2
    assert cure in capsys.readouterr().err


@pytest.fixture
def jobs(monkeypatch):
    """The jobs that a dry run draws up. It must not look up any host."""
    from apache_beam.runners.dataflow.internal import apiclient

    drawn, real, hosts = [], apiclient.Job.__init__, []
    monkeypatch.setattr(apiclient.Job, "__init__", lambda job, *parts: drawn.append(job) or real(job, *parts))
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, *_, **__: hosts.append(host) or [])
    yield drawn
    assert not hosts


@pytest.mark.parametrize(
    ("source", "connectors"),
    [
        ("pubsub://web-shop/events?timestamp_attribute=at", ["ReadFromPubSub"]),
        ("bigquery://web-shop/web/events?where=value>0", ["ReadFromBigQuery"]),
    ],
)
def test_the_dataflow_graph(source, connectors, jobs, tmp_path):
    from apache_beam.options.pipeline_options import StandardOptions
    from apache_beam.portability.api import beam_runner_api_pb2 as proto

    assert run(source, PLAN, tmp_path / "out", "--sink", "bigquery://web-shop/web/rows", *DRY_RUN) == 0
    (job,) = jobs
    graph = job.proto_pipeline.components
    steps = {step.unique_name: step.spec for step in graph.transforms.values()}
    assert all(any(connector in name for name in steps) for connector in connectors)
    timed = [
        name.partition("/")[0]
        for name, spec in steps.items()
        if spec.urn.endswith("pardo:v1") and proto.ParDoPayload.FromString(spec.payload).timer_family_specs
    ]
    assert {"Attribute", "Accumulate", "Compare", "Correct", "Write"} <= {*timed}
    assert job.options.view_as(StandardOptions).streaming == source.startswith("pubsub")
    staged = [each.role_payload for worker in graph.environments.values() for each in worker.dependencies]
    assert any(b"workflow.tar.gz" in name for name in staged)
    assert not (tmp_path / "out/summary.json").exists()


def test_the_flex_template_takes_its_parameters(jobs, logs, tmp_path, monkeypatch):
    (tmp_path / "plan.toml").write_text(PLAN)
    drop(random_log(0), logs / "0.csv")
    given = {"input": logs, "plan": tmp_path / "plan.toml", "output": tmp_path / "out", "mode": "backfill"}
    given |= {
        "until": "2026-02-01",
        "state": tmp_path / "state",
        "rebuild": "true",
        "sink": "bigquery://web-shop/web/rows",
        "shards": 4,
    }
    assert [*given] == [
        each["name"] for each in json.loads((DEPLOY / "metadata.json").read_text())["parameters"]
    ]
    words = [f"--{name}={value}" for name, value in given.items()]
    monkeypatch.setattr(sys, "argv", ["flex.py", *words, *DRY_RUN, "--sdk_container_image=image"])
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_path(str(DEPLOY / "flex.py"))
    (worker,) = jobs[0].proto_pipeline.components.environments.values()
    assert b"image" in worker.payload
    assert not any(b"workflow" in each.role_payload for each in worker.dependencies)
