"""Looks at a sample of a backfill's input for the doubts that need every column."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from ...transforms.plan import Plan
from ...transforms.steps.layout import Layout
from ...transforms.steps.messages import Keyed, Message
from ...transforms.steps.routing import address
from .source import Sample


@dataclass(frozen=True)
class Examination:
    """Work for stage 1, beside the parts. `sample` takes the most rows, and the most files or tables."""

    sample: Callable[[int, int], list[Sample]]
    plan: Plan
    layout: Layout

    def __call__(self) -> list[Keyed]:
        from .. import doubts

        if self.plan.summaries:
            return []
        try:
            signs = doubts.sampled_signs(self.sample(doubts.SAMPLE_ROWS, doubts.SAMPLE_FILES), self.plan)
        except Exception as error:
            # A column that the plan does not read may be forbidden or broken, which must not stop the run.
            logging.getLogger(__name__).info("The input could not be sampled: %s", error)
            return []
        return address(Message(self.layout.first_step, tally=signs), self.layout.keys(self.layout.shards))
