"""`read_live`, which also takes a feed that has only `begin` and `read`."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from ....pipeline.live.feeds import Batch, Feed, Position
from ....pipeline.live.folder import FileFeed
from ....pipeline.live.kafka import KafkaFeed
from ....pipeline.live.source import read_feed
from ....pipeline.state.checkpoint import Checkpoint
from ....transforms.plan import Plan
from ....transforms.steps.layout import Layout
from ....transforms.steps.messages import Message


@dataclass
class _OneReader(Feed):
    feed: Any

    def begin(self, position: Position, now: int) -> list[Any] | None:
        return self.feed.begin(position, now)

    def divide(self, position: Position, work: list[Any], readers: int) -> list[Any]:
        return [deepcopy((position, work))]

    def read_share(self, share: Any, closed: int) -> tuple[list[Batch], Any]:
        return list(map(Batch, self.feed.read(*share, closed))), share

    def take_back(self, position: Position, work: list[Any], outcomes: list[Any]) -> list[Message]:
        for reached, left in outcomes:
            position.update(reached)
            work[:] = left
        return []


def read_live(feed: Any, plan: Plan, layout: Layout, checkpoint: Checkpoint) -> beam.PTransform:
    feed = feed if isinstance(feed, FileFeed | KafkaFeed) else _OneReader(feed)
    return read_feed(feed, plan, layout, checkpoint)
