"""A Kafka topic as a source."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.steps.layout import Layout
from ...transforms.steps.pace import SETTLE
from ...transforms.tables.instants import SECOND, duration
from ..connectors.kafka import Topic
from ..job.source import Source
from ..live.kafka import KafkaFeed
from ..live.source import read_feed
from ..state.checkpoint import Checkpoint
from . import only_address

_IDLE = 30 * SECOND


def source(inputs: Sequence[str], plan: Plan) -> Source:
    address, _, setting = only_address(inputs, plan).partition("?")
    return Kafka(KafkaFeed(Topic.parse(address), plan, _idle(setting, plan)))


def _idle(setting: str, plan: Plan) -> int:
    if not setting:
        return max(min(_IDLE, plan.window_length + duration(plan.lateness)), SETTLE)
    if not (found := re.fullmatch(r"idle=([1-9]\d{0,3}[smhd])", setting)):
        # The setting is not repeated, as it may hold a password.
        raise UserError("A topic's only setting is a time, as in kafka://HOST:PORT/TOPIC?idle=5m.")
    return duration(found[1])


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
        return read_feed(self.feed, self.feed.plan, layout, checkpoint)
