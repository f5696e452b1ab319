"""Measures how long a live run takes to publish: at a steady rate of events, or for one small file.

At a steady rate, events carry the wall clock's time, and nine in ten come from visitors who are enrolled
already. A run that cannot keep up shows a delay that grows.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import engines
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from measure import PEEKPROOF, Failure, resident_bytes

from peekproof.pipeline.state.manifest import read_saved, write_saved

PLAN = """
window = "10s"
lateness = "1s"
conversion_window = "30s"
[metrics]
purchased = { type = "binary", event = "purchase" }
revenue = { type = "sum", event = "purchase" }
clicks = { type = "count", event = "click" }
"""
WINDOW, LATENESS = 10, 1
_SERIAL = ("Poll", "Write")  # the stages that one worker does alone


class Line(NamedTuple):
    contender: str
    seconds: float
    note: str


def second_of_events(random: np.random.Generator, count: int, visitors: int) -> pa.Table:
    who, kind = random.integers(visitors * 10 // 9, size=count), random.choice(3, count, p=[0.4, 0.5, 0.1])
    return events(who, kind, time.time_ns() // 1000 - random.integers(10**6, size=count), random)


def events(who: np.ndarray, kind: np.ndarray, times: np.ndarray, random: np.random.Generator) -> pa.Table:
    def named(names: list[str], codes: np.ndarray) -> pa.Array:
        return pc.if_else(kind == 0, pa.array(names).take(codes), "")

    return pa.table(
        {
            "timestamp": pa.array(times, pa.timestamp("us")),
            "visitor": pa.array(who).cast(pa.string()),
            "event": pa.array(["exposure", "click", "purchase"]).take(kind),
            "experiment": named([f"test-{n}" for n in range(20)], who // 2 % 20),
            "variant": named(["control", "treatment"], who % 2),
            "value": random.lognormal(3, 1, len(who)).round(2),
        }
    )


def enrol(root: Path, visitors: int, source: str) -> None:
    """Saves a state in which the visitors were exposed ten minutes ago, as if it came from `source`."""
    random, now, state = np.random.default_rng(1), time.time_ns() // 1000, root / "out/.peekproof/state"
    (root / "past").mkdir()
    for first in range(0, visitors, 10**6):
        who = np.arange(first, min(first + 10**6, visitors))
        times = now - 600_000_000 + who * 500_000_000 // visitors
        pq.write_table(events(who, np.zeros_like(who), times, random), root / f"past/{first}.parquet")
    run = ["run", root / "past", "--state", state, "--plan", root / "plan.toml", "--output", root / "out"]
    subprocess.run([*PEEKPROOF, *run], check=True, stdout=subprocess.DEVNULL)
    saved = read_saved(str(state))
    assert saved
    write_saved(str(state), replace(saved, position=saved.position | {"source": source}))


def files(folder: Path, stack: ExitStack) -> tuple[str, Callable[[pa.Table], None]]:
    def send(events: pa.Table) -> None:
        pq.write_table(events, folder / "next.tmp")
        (folder / "next.tmp").rename(folder / f"{time.time_ns()}.parquet")

    return str(folder), send


def kafka(folder: Path, stack: ExitStack) -> tuple[str, Callable[[pa.Table], None]]:
    broker = stack.enter_context(engines.Broker(folder))
    broker.create("events", 4)
    producer = broker.producer(queue_buffering_max_messages=10**6)

    def send(events: pa.Table) -> None:
        for line in events.to_pandas().to_json(orient="records", lines=True, date_format="iso").splitlines():
            producer.produce("events", line)
        producer.flush()

    return f"kafka://{broker.address}/events", send


@contextmanager
def workplace() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        (root / "feed").mkdir()
        (root / "plan.toml").write_text(PLAN)
        yield root


@contextmanager
def following(source: str, root: Path, engine: str) -> Iterator[subprocess.Popen[bytes]]:
    """A live run. On the cluster it takes checkpoints, and notes each stage's CPU time."""
    os.environ.update(STAGE_TIMES=str(root / "times"), PYTHONPATH=str(Path(__file__).parent))
    with engines.started(engine, root / "engine") as options:
        if engine:
            options = [*options, "--checkpointing_interval=10000", "--beam_plugins=stage_times"]
        run = ["run", source, "--follow", "--plan", root / "plan.toml", "--output", root / "out", *options]
        with subprocess.Popen([*PEEKPROOF, *run], stdout=subprocess.DEVNULL) as job:
            try:
                yield job
            finally:
                job.terminate()


def summary_of(root: Path, job: subprocess.Popen[bytes]) -> dict[str, Any]:
    """The run's summary, with the time at which it was `written` and the time that it is `closed` to."""
    if job.poll() is not None:
        raise Failure(f"the live run ended with exit code {job.returncode}")
    try:
        with open(root / "out/summary.json") as file:
            summary = json.load(file) | {"written": os.fstat(file.fileno()).st_mtime}
    except FileNotFoundError:
        return {"closed": 0}
    return summary | {
        "closed": datetime.fromisoformat(summary["closed"]).timestamp() if summary["closed"] else 0
    }


def small_file(engine: str) -> Line:
    """The time from the arrival of 50 rows that close a window, to that window's publication."""
    random, delays = np.random.default_rng(0), []
    with workplace() as root, ExitStack() as stack:
        source, send = files(root / "feed", stack)
        job = stack.enter_context(following(source, root, engine))
        for number in range(8):
            end = 1_700_000_000 + number * WINDOW
            times = np.full(50, (end + LATENESS + 1) * 10**6)
            send(events(np.arange(50) % 40 + 40 * number, np.arange(50) // 40 * 2, times, random))
            arrived = time.time()
            while (summary := summary_of(root, job))["closed"] < end:
                time.sleep(0.1)
            delays.append(summary["written"] - arrived)
    del delays[0]  # it waited for the job to start
    return Line(engine or "one process", median(delays), f"the median; worst {max(delays):.1f} s")


def steady(feed: str, rate: int, seconds: int, visitors: int, engine: str = "") -> Iterator[Line]:
    """The delay from a window's end, plus `lateness`, to its publication."""
    random, delays = np.random.default_rng(0), {}
    with workplace() as root, ExitStack() as stack:
        enrol(root, visitors, "files" if feed == "files" else "the topic events")
        source, send = {"files": files, "kafka": kafka}[feed](root / "feed", stack)
        job = stack.enter_context(following(source, root, engine))
        # The clock starts once the job is up, and has closed the windows of the enrolment.
        while summary_of(root, job)["closed"] < time.time() - 2 * WINDOW:
            send(second_of_events(random, 1000, visitors))
            time.sleep(1)
        (root / "times").write_text("")
        began, java = time.time(), _task_managers_seconds()
        for second in range(1, seconds + 1):
            send(second_of_events(random, rate, visitors))
            summary = summary_of(root, job)
            if (closed := summary["closed"] + LATENESS) > began:
                # A step that comes very late closes several windows, and the first of them waited longest.
                first = max(delays, default=closed - WINDOW) + WINDOW
                delays.setdefault(closed, summary["written"] - min(first, closed))
            time.sleep(max(0, began + second - time.time()))
        # So did a window that is still not published.
        worst = max([*delays.values(), time.time() - max(delays, default=began) - WINDOW])
        note = (
            f"the worst; median {median(delays.values() or [worst]):.1f} s; "
            f"{rate * seconds / (time.time() - began):,.0f} events/s; {summary['rows_late']:,} late"
        )
        memory = "" if engine else f"; {resident_bytes(job.pid) / 1e6:.0f} MB"
        yield Line(engine or "one process", worst, note + memory)
        if engine:
            yield from _stage_lines(root / "times", _task_managers_seconds() - java)


def _task_managers_seconds() -> float:
    managers = (
        each for each in psutil.Process().children() if "TaskManagerRunner" in "".join(each.cmdline())
    )
    return sum(sum(each.cpu_times()[:2]) for each in managers)


def _stage_lines(times: Path, java: float) -> Iterator[Line]:
    stages = Counter()
    for stage, seconds in map(str.split, times.read_text().splitlines()):
        stages[stage] += float(seconds)
    for stage, seconds in stages.most_common():
        serial = ", serial" if stage in _SERIAL else ""
        yield Line(stage, seconds, f"CPU; {seconds / stages.total():.1%} of the stages'{serial}")
    yield Line("task managers", java, "CPU")


def small_files() -> Iterator[Line]:
    alone, cluster = small_file(""), small_file("cluster")
    yield alone
    yield cluster._replace(note=f"{cluster.note}; {cluster.seconds / alone.seconds:.2f} times one process")


SCENARIOS: dict[str, Callable[[], Iterator[Line]]] = {
    "live-small-file": small_files,
    "live-files": partial(steady, "files", 100_000, 100, 20_000_000),
    "live-kafka": partial(steady, "kafka", 50_000, 100, 20_000_000),
    "live-kafka-cluster": partial(steady, "kafka", 20_000, 100, 20_000_000, "cluster"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feed", choices=["files", "kafka"])
    parser.add_argument("--rate", type=int, default=100_000, help="events a second")
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--visitors", type=int, default=20_000_000, help="enrolled before the clock starts")
    parser.add_argument("--cluster", action="store_true", help="run on the tests' Flink cluster")
    args = parser.parse_args()
    for line in steady(args.feed, args.rate, args.seconds, args.visitors, "cluster" if args.cluster else ""):
        print(f"{line.contender}: {line.seconds:.1f} s ({line.note})", flush=True)


if __name__ == "__main__":
    main()
