"""Puts a source and stage 6 at the two ends of the graph."""

from typing import Any

import apache_beam as beam

from ...transforms.graph import graph
from ...transforms.steps.layout import Layout
from ...transforms.steps.stateful import stateful
from .write import Output


def wire(pipeline: beam.Pipeline, read: beam.PTransform, layout: Layout, output: Output) -> Any:
    return graph(
        pipeline, read="Read" >> read, write=write_stage(output, layout), plan=output.plan, layout=layout
    )


def write_stage(output: Output, layout: Layout) -> beam.PTransform:
    """Stage 6, which saves and publishes each step. It gives no elements."""
    steps = stateful("write", output, senders=layout.keys(layout.later_shards), first_step=layout.first_step)
    return "Write" >> steps.with_output_types(str)
