"""The BigQuery sink, with Google's own client and a stand-in for the service."""

import json
import re
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pyarrow as pa
import pytest
from harness import IDENTITY, START, assert_same, drop, run
from naive import PLAN, expected_rows, random_log

from peekproof.pipeline.connectors.sinks import parse_sink
from peekproof.transforms.tables.results import ADDED, RESULTS, SEGMENT_IDENTITY, SEGMENTS

pytestmark = pytest.mark.runners

URL = "bigquery://web-shop/web/rows"


class Service:
    """It has tables, load jobs and streaming inserts, and refuses a column that a table lacks."""

    def __init__(self):
        self.tables, self.rows, self.ways, self.refusals = {}, {}, set(), 0

    def answer(self, method, path, sent):
        if path.startswith("/upload/"):
            job, *rows = [json.loads(line) for line in sent.splitlines() if line.startswith(b"{")]
            faults = self.append(job["configuration"]["load"]["destinationTable"]["tableId"], rows, "load")
            return 200, job | {"status": {"state": "DONE"} | ({"errorResult": faults[0]} if faults else {})}
        body = json.loads(sent or "{}")
        name = re.search(r"/tables/?(\w*)", path)[1] or body["tableReference"]["tableId"]
        if "/insertAll" in path:
            faults = self.append(name, [row["json"] for row in body["rows"]], "stream")
            return 200, {"insertErrors": [{"index": 0, "errors": faults}] if faults else []}
        if method == "GET" and name not in self.tables:
            return 404, {"error": {"message": "Not found"}}
        self.tables[name] = self.tables.get(name, {}) | body
        reference = {"projectId": "web-shop", "datasetId": "web", "tableId": name}
        return 200, self.tables[name] | {"tableReference": reference}

    def columns(self, name):
        return [field["name"] for field in self.tables[name]["schema"]["fields"]]

    def append(self, name, rows, way):
        if self.refusals or any(row.keys() - set(self.columns(name)) for row in rows):
            self.refusals = max(0, self.refusals - 1)
            return [{"reason": "invalid", "message": "no such field"}]
        self.rows.setdefault(name, []).extend(rows)
        self.ways.add(way)
        return []

    def current(self, name="rows", identity=IDENTITY):
        """As the query in docs/sinks.md."""
        rows = pd.DataFrame(self.rows[name]).sort_values("published_at")
        rows = rows.drop_duplicates(identity, keep="last").query("not removed")
        return rows.assign(window_end=pd.to_datetime(rows.window_end))


@pytest.fixture
def service(monkeypatch):
    import google.auth.credentials

    service = Service()

    class Handler(BaseHTTPRequestHandler):
        def handle_any(self):
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, body = service.answer(self.command, self.path, sent)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        do_GET = do_POST = do_PATCH = handle_any

        def log_message(self, *_):
            pass

    anonymous = google.auth.credentials.AnonymousCredentials()
    monkeypatch.setattr(google.auth, "default", lambda **_: (anonymous, None))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        monkeypatch.setenv("BIGQUERY_EMULATOR_HOST", f"http://127.0.0.1:{server.server_port}")
        yield service
        server.shutdown()


def test_rows_that_it_missed_are_loaded_by_the_next_run_and_only_once(service, logs, tmp_path, capsys):
    drop(random_log(0), logs / "0.csv")
    arguments = [
        logs,
        PLAN,
        tmp_path / "out",
        "--complete",
        "--state",
        str(tmp_path / "state"),
        "--sink",
        URL,
    ]
    service.refusals = 1
    assert run(*arguments) == 1
    assert "did not take the rows" in capsys.readouterr().err
    assert run(*arguments) == run(*arguments) == 0
    assert_same(service.current(), expected_rows(random_log(0)))
    assert (len(service.rows["rows"]), service.ways) == (len(service.current()), {"load"})


@pytest.mark.parametrize("live", [False, True])
def test_an_older_table_is_widened_and_removed_rows_are_marked(live, service, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda _: None)
    released = [name for name in RESULTS.names if name not in ADDED] + ["published_at", "format_version"]
    service.tables["rows"] = {"schema": {"fields": [{"name": name, "type": "STRING"} for name in released]}}
    row = {"window_end": START, "experiment": "x", "metric": "m", "segment": "device", "level": "phone"}
    levels = pa.Table.from_pylist([row | {"variant": name} for name in "ab"], SEGMENTS)
    sink = parse_sink(URL, live=live)
    sink.check()
    assert service.columns("rows") == [*released, *ADDED, "removed"]

    service.refusals = 2 * live  # streaming is slow to see the new columns
    sink.write(levels.select(released[:-2]).to_batches())
    sink.remove(levels.select(IDENTITY)[:1].to_batches())
    sink.for_segments().write(levels.to_batches())
    sink.for_segments().remove(levels.select(SEGMENT_IDENTITY)[1:].to_batches())
    assert service.current()[["variant", "provisional"]].values.tolist() == [["b", False]]
    kept = service.current("rows_segments", list(SEGMENT_IDENTITY))
    assert kept[["variant", "level"]].values.tolist() == [["a", "phone"]]
    assert service.ways == {"stream" if live else "load"}
    service.refusals = 99
    with pytest.raises(RuntimeError, match="no such field"):
        sink.write(levels.to_batches())


def test_a_table_of_something_else_is_refused_before_any_work(service, logs, tmp_path, capsys):
    drop(random_log(0), logs / "0.csv")
    service.tables["rows"] = {"schema": {"fields": [{"name": "theirs", "type": "STRING"}]}}
    assert run(logs, PLAN, tmp_path / "out", "--sink", URL) == 2
    assert "holds something other than results" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
