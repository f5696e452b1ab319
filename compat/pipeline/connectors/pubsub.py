from dataclasses import dataclass
from typing import Self

import apache_beam as beam

from ....pipeline.sources import NO_PLAN, pubsub
from ....transforms.plan import Plan
from ....transforms.steps.layout import Layout


@dataclass(frozen=True)
class Subscription:
    """A `PubSub` source that has no plan yet."""

    project: str
    name: str
    timestamp_attribute: str | None = None

    @classmethod
    def parse(cls, url: str) -> Self:
        source = pubsub.source([url], NO_PLAN)
        source.check(live=True)
        return cls(source.project, source.name, source.timestamp_attribute)

    def __str__(self) -> str:
        return str(pubsub.PubSub(NO_PLAN, self.project, self.name))

    def read(self, plan: Plan, layout: Layout) -> beam.PTransform:
        return pubsub.PubSub(plan, self.project, self.name, self.timestamp_attribute).follow(layout, None)
