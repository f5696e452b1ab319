"""Starts a Python worker for a runner's PROCESS environment, where peekproof is installed already.

Beam's own boot program does the same, but first runs pip three times.
"""

import argparse
import os
from collections.abc import Sequence
from typing import Any

import grpc
from apache_beam.portability.api import beam_provision_api_pb2, beam_provision_api_pb2_grpc
from apache_beam.runners.worker import sdk_worker_main
from google.protobuf import json_format, text_format

_PATIENCE = 60  # seconds


def serve(arguments: Sequence[str]) -> None:
    """Takes the arguments of Beam's container contract, and works until the runner hangs up."""
    parser = argparse.ArgumentParser(prog="peekproof-worker", description="A runner starts this program.")
    parser.add_argument("--id", required=True)
    parser.add_argument("--provision_endpoint", required=True)
    args, _ = parser.parse_known_args(arguments)
    info = _provision(args.provision_endpoint, args.id)
    os.environ.update(
        WORKER_ID=args.id,
        PIPELINE_OPTIONS=json_format.MessageToJson(info.pipeline_options),
        CONTROL_API_SERVICE_DESCRIPTOR=text_format.MessageToString(info.control_endpoint),
        LOGGING_API_SERVICE_DESCRIPTOR=text_format.MessageToString(info.logging_endpoint),
        RUNNER_CAPABILITIES=" ".join(info.runner_capabilities),
    )
    sdk_worker_main.main([])


def _provision(endpoint: str, worker: str) -> Any:
    request = beam_provision_api_pb2.GetProvisionInfoRequest()  # pyright: ignore[reportAttributeAccessIssue]
    with grpc.insecure_channel(endpoint) as channel:
        service = beam_provision_api_pb2_grpc.ProvisionServiceStub(channel)
        return service.GetProvisionInfo(request, _PATIENCE, metadata=[("worker_id", worker)]).info
