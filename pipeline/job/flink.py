"""What a job needs on Flink: options that suit it, and Flink's own view of it, which the job server hides."""

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self
from urllib.request import Request, urlopen

import apache_beam as beam
import grpc
from apache_beam.portability.api import beam_job_api_pb2, beam_job_api_pb2_grpc

STREAM_OPTIONS = (
    # Rows and the watermark leave a stage when its bundle ends, by default once a second.
    "--max_bundle_time_mills=50",  # as Beam spells it
    # Otherwise what a stage emits during a checkpoint waits there until more comes.
    "--finish_bundle_before_checkpointing",
)

_EMBEDDED = ("[auto]", "[local]")
_ENDED = ("FINISHED", "CANCELED", "FAILED")
_TIMEOUT = 10  # seconds, for one request
_PATIENCE = 60  # seconds, for a job to reach Flink and then to end
_SKEW = 10  # seconds by which Flink's clock may be behind ours


def keep_workers(last: Any) -> None:
    """Ends a backfill with a stage that does nothing, after the collection `last`.

    Flink stops a Python worker once no stage holds it, and a stateful stage takes hold only when all its
    input has come. So each would start a new worker. A stateless stage holds one from the job's start.
    """
    _ = last | "Apart" >> beam.Reshuffle() | "Keep workers" >> beam.Map(str)


@dataclass
class FlinkJob:
    """The job of this `name` that was launched at the wall time `since`, on the cluster at `address`."""

    address: str
    name: str
    since: float

    @classmethod
    def of(cls, options: dict[str, Any], since: float) -> Self | None:
        """None unless the job went to a Flink cluster outside its job server."""
        address = options["flink_master"]
        if address in _EMBEDDED and options["job_endpoint"]:
            address = _cluster_behind(options["job_endpoint"], options["job_name"])
        if not address or address in _EMBEDDED:
            return None
        return cls(address if "://" in address else f"http://{address}", options["job_name"], since)

    def cancel(self) -> bool:
        """Whether the job has ended. Cancelling it at the job server would leave it running."""
        deadline = time.monotonic() + _PATIENCE
        with suppress(OSError, ValueError):
            while time.monotonic() < deadline:
                if job := self._find():
                    if job["state"] in _ENDED:
                        return True
                    self._ask(f"jobs/{job['jid']}?mode=cancel", "PATCH")
                time.sleep(0.5)
        return False

    def failures(self) -> Iterator[str]:
        """The trace of each failure, as it comes. With checkpoints, Flink restarts the job after each."""
        seen = 0
        while True:
            time.sleep(2)
            with suppress(OSError, ValueError, KeyError):
                if job := self._find():
                    history = self._ask(f"jobs/{job['jid']}/exceptions")["exceptionHistory"]["entries"]
                    for entry in sorted(history, key=lambda entry: entry["timestamp"]):
                        if entry["timestamp"] > seen:
                            seen = entry["timestamp"]
                            yield entry["stacktrace"]

    def _find(self) -> dict[str, Any] | None:
        """Users may give several jobs one name, and another's must never be cancelled."""
        jobs = [
            job
            for job in self._ask("jobs/overview")["jobs"]
            if job["name"] == self.name and job["start-time"] / 1000 >= self.since - _SKEW
        ]
        return jobs[0] if len(jobs) == 1 else None

    def _ask(self, path: str, method: str = "GET") -> Any:
        with urlopen(Request(f"{self.address}/{path}", method=method), timeout=_TIMEOUT) as answer:
            return json.load(answer)


def _cluster_behind(job_endpoint: str, name: str) -> str | None:
    """The job server adds its cluster's address to each job's options."""
    with suppress(grpc.RpcError), grpc.insecure_channel(job_endpoint) as channel:
        server = beam_job_api_pb2_grpc.JobServiceStub(channel)
        request = beam_job_api_pb2.GetJobsRequest()  # pyright: ignore[reportAttributeAccessIssue]
        for job in server.GetJobs(request, timeout=_TIMEOUT).job_info:
            if job.job_name == name:
                return dict(job.pipeline_options).get("beam:option:flink_master:v1")
    return None
