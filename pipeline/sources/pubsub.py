"""A Pub/Sub subscription of JSON events, read by Beam's own connector."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from ...transforms.check.events import Checked
from ...transforms.plan import Plan
from ...transforms.steps.batching import Batched
from ...transforms.steps.ingest import Ingest
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Cutoff
from ..connectors.google import parse_address, require
from ..job.source import Source
from ..readers.messages import check_messages
from ..state.checkpoint import Checkpoint
from . import only_address


def source(inputs: Sequence[str], plan: Plan) -> "PubSub":
    address = only_address(inputs, plan)
    (project, name), settings = parse_address(
        address, "pubsub://PROJECT/SUBSCRIPTION", ["timestamp_attribute"]
    )
    return PubSub(plan, project, name, **settings)


@dataclass
class PubSub(Source):
    """Its windows close by the runner's watermark."""

    plan: Plan
    project: str
    name: str
    timestamp_attribute: str | None = None
    can_follow = True
    local_runner = "BundleBasedDirectRunner"

    def __str__(self) -> str:
        return f"pubsub://{self.project}/{self.name}"

    def check(self, *, live: bool) -> None:
        require("pubsub")

    def follow(self, layout: Layout, checkpoint: Checkpoint | None) -> beam.PTransform:
        from apache_beam.io.gcp.pubsub import ReadFromPubSub

        def check(texts: list[bytes]) -> Checked:
            places = np.arange(1, len(texts) + 1)
            return check_messages(
                pa.array(texts, pa.binary()), places, str(self), "batched message", self.plan
            )

        messages: Any = ReadFromPubSub(
            subscription=f"projects/{self.project}/subscriptions/{self.name}",
            timestamp_attribute=self.timestamp_attribute,
        )
        return messages | Batched() | Ingest(check, self.plan, layout, Cutoff(), live=True)
