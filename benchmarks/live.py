"""Measures `peekproof run --follow` from files and from Kafka, and prints a Markdown table.

First a backlog is replayed, for the most events a second. Then events of a fixed set of visitors arrive
in real time, for the delay after a window can close and for the memory as time passes.
"""

import argparse
import json
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from datetime import datetime
from pathlib import Path
from typing import Any

import logs
import numpy as np
import pyarrow as pa
from confluent_kafka import Producer
from measure import PEEKPROOF, Failure, resident_bytes

_SECOND = 1_000_000
_BACKLOG = 5_000_000
_VISITORS = 200_000
_NEWCOMERS = 20  # each second, so that every window has a result to publish
_WINDOW, _LATENESS = 5, 2  # seconds
_PACED_PLAN = f'window = "{_WINDOW}s"\nlateness = "{_LATENESS}s"\nconversion_window = "10s"\n{logs.METRICS}'
_PATIENCE = 120  # seconds without progress


class Files:
    name, pace = "Parquet files", 100_000

    def __init__(self, folder: Path) -> None:
        self.folder, self.sent = folder, 0
        (folder / "log").mkdir()
        self.address = str(folder / "log")

    def send(self, events: pa.Table) -> None:
        logs.save(events, self.folder / "next.parquet")
        (self.folder / "next.parquet").rename(self.folder / "log" / f"{self.sent:06}.parquet")
        self.sent += 1


class Topic:
    name, pace = "Kafka", 50_000

    def __init__(self, folder: Path, broker: Any) -> None:
        self.folder, self.topic = folder, f"peekproof-bench-{uuid.uuid4().hex[:8]}"
        self.address = f"kafka://{broker.address}/{self.topic}"
        broker.create(self.topic, 3)
        self.producer = Producer({"bootstrap.servers": broker.address, "queue.buffering.max.messages": 0})

    def send(self, events: pa.Table) -> None:
        logs.save(events, self.folder / "next.jsonl")
        # The client takes one message at a time.
        for at, line in enumerate((self.folder / "next.jsonl").read_bytes().splitlines()):
            self.producer.produce(self.topic, line, partition=at % 3)
        if self.producer.flush(_PATIENCE):
            raise Failure("the broker did not take every message")


@contextmanager
def source_of(broker: Any) -> Iterator[Files | Topic]:
    with tempfile.TemporaryDirectory(prefix="peekproof-bench-") as folder:
        yield Topic(Path(folder), broker) if broker else Files(Path(folder))


@contextmanager
def kafka() -> Iterator[Any]:
    """The tests' broker, on loopback. It shares the cores with the job."""
    start = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "broker.py"))["Broker"]
    with tempfile.TemporaryDirectory(prefix="peekproof-kafka-") as folder, start(Path(folder)) as broker:
        yield broker


class Follower:
    """A live job, seen from outside through its summary.json."""

    def __init__(self, source: Files | Topic, plan: str) -> None:
        self.output, path = source.folder / "output", source.folder / "plan.toml"
        path.write_text(plan)
        command = [*PEEKPROOF, "run", source.address, "--plan", path, "--output", self.output, "--follow"]
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL)

    def __enter__(self) -> "Follower":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        try:
            self.process.wait(30)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()

    def wait_for(self, instant: float) -> None:
        """Returns once the windows that end by `instant`, in seconds since the epoch, are published."""
        last, deadline = None, time.monotonic() + _PATIENCE
        while True:
            summary = self._summary()
            if summary.get("rows_late") or summary.get("rows_rejected"):
                raise Failure(f"{summary['rows_late']} rows were late, {summary['rows_rejected']} rejected")
            until = summary.get("until")
            # `until` is the last instant inside a window.
            if until and datetime.fromisoformat(until).timestamp() >= instant - 0.001:
                return
            if until != last:
                last, deadline = until, time.monotonic() + _PATIENCE
            if self.process.poll() is not None:
                raise Failure(f"the job ended with exit code {self.process.returncode}")
            if time.monotonic() > deadline:
                raise Failure(f"the results have stood at {until} for {_PATIENCE} s")
            time.sleep(0.05)

    def _summary(self) -> dict[str, Any]:
        path = self.output / "summary.json"
        return json.loads(path.read_text()) if path.exists() else {}


def replay(source: Files | Topic, count: int) -> float:
    """Events a second from the launch, start-up included, until the busy days' windows are published."""
    events, goal = logs.events(count), logs.START + logs.BUSY_DAYS * logs.DAY
    size = -(-count // 100)
    for at in range(0, count, size):
        source.send(events.slice(at, size))
    done = int(np.searchsorted(events["timestamp"].cast(pa.int64()).to_numpy(), goal))
    began = time.perf_counter()
    with Follower(source, logs.PLAN) as follower:
        follower.wait_for(goal / _SECOND)
        return done / (time.perf_counter() - began)


def traffic(second: int, pace: int, visitors: int) -> pa.Table:
    """The events of one second since the epoch."""
    random = np.random.default_rng(second)
    who, kind = random.integers(visitors, size=pace), random.choice(3, pace, p=[0.40, 0.52, 0.08])
    who[:_NEWCOMERS], kind[:_NEWCOMERS] = second * _NEWCOMERS + np.arange(_NEWCOMERS), logs.EXPOSURE
    return logs.table_of(second * _SECOND + random.integers(_SECOND, size=pace), who, kind, 20, random)


def keep_pace(source: Files | Topic, pace: int, visitors: int, seconds: int) -> tuple[list[float], list[int]]:
    """For each window, the seconds from its end plus `lateness` to its results, and the bytes resident."""
    first = int(time.time())
    source.send(traffic(first - 1, pace, visitors))
    # Nobody is counted until the first conversion windows close.
    ends = range((first + 15) // _WINDOW * _WINDOW, first + seconds, _WINDOW)
    delays, memory = [], []
    with Follower(source, _PACED_PLAN) as follower, ThreadPoolExecutor(1) as pool:

        def watch() -> None:
            for end in ends:
                follower.wait_for(end)
                delays.append(time.time() - end - _LATENESS)
                memory.append(resident_bytes(follower.process.pid))

        watching, second = pool.submit(watch), first
        while not watching.done():
            events = traffic(second, pace, visitors)
            second += 1
            time.sleep(max(0, second - time.time()))
            source.send(events)
        watching.result()
    return delays, memory


def rows(broker: Any, scale: float, seconds: int) -> Iterator[tuple[str, str, str]]:
    with source_of(broker) as source:
        count = round(_BACKLOG * scale)
        yield source.name, f"replay of {count:,} events", f"{replay(source, count):,.0f} events/s"
    with source_of(broker) as source:
        pace, visitors = round(source.pace * scale), round(_VISITORS * scale)
        delays, memory = keep_pace(source, pace, visitors, seconds)
    delay = f"median {statistics.median(delays):.1f} s, longest {max(delays):.1f} s"
    yield source.name, f"delay at {pace:,} events/s, over {len(delays)} windows", delay
    peaks = ", ".join(f"{max(part) / 1e9:.2f}" for part in np.array_split(memory, 5))
    yield source.name, f"memory in each fifth of {seconds} s, with {visitors:,} visitors", f"{peaks} GB"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["files", "kafka"], help="Kafka needs Java and Maven")
    parser.add_argument("--seconds", type=int, default=600, help="of the paced run; default: %(default)s")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the events and the visitors")
    args = parser.parse_args()
    if args.seconds < 45 or args.scale < 0.01:
        parser.error("--seconds must be at least 45, and --scale at least 0.01")
    print("| source | measure | result |\n|---|---|---|", flush=True)
    try:
        for name in [args.only] if args.only else ["files", "kafka"]:
            with kafka() if name == "kafka" else nullcontext() as broker:
                for row in rows(broker, args.scale, args.seconds):
                    print(f"| {' | '.join(row)} |", flush=True)
    except Failure as failure:
        print(failure, file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
