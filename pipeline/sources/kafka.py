"""A Kafka topic as a source."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.steps.layout import Layout
from ..connectors.kafka import Topic
from ..job.source import Source
from ..live.kafka import KafkaFeed
from ..live.source import read_live
from ..state.checkpoint import Checkpoint
from . import only_address


def source(inputs: Sequence[str], plan: Plan) -> Source:
    return Kafka(KafkaFeed(Topic.parse(only_address(inputs, plan)), plan))


@dataclass
class Kafka(Source):
    feed: KafkaFeed
    can_resume = can_follow = True

    def __str__(self) -> str:
        return str(self.feed)

    def check(self, *, live: bool) -> None:
        self.feed.topic.check()

    def check_rebuild(self, position: dict[str, Any]) -> None:
        if position and (lost := self.feed.lost(position)):
            raise UserError(
                f"The results cannot be rebuilt: {lost.rstrip('.')}. Give an empty --state and --output."
            )

    def follow(self, layout: Layout, checkpoint: Checkpoint) -> beam.PTransform:
        return read_live(self.feed, self.feed.plan, layout, checkpoint)
