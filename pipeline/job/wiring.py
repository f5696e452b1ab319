"""The job's graph: a source, the stages that fold, and stage 6."""

import apache_beam as beam

from ...transforms.graph import graph
from ...transforms.steps.layout import Layout
from ...transforms.steps.stateful import stateful
from .write import Output


def wire(
    pipeline: beam.Pipeline, read: beam.PTransform, layout: Layout, output: Output, *, live: bool = False
) -> None:
    written = graph(
        pipeline, read="Read" >> read, write=write_stage(output, layout), plan=output.plan, layout=layout
    )
    for table in output.tables:
        table.append(written, live=live, segments=output.plan.has_segments)


def write_stage(output: Output, layout: Layout) -> beam.PTransform:
    """Gives the paths of the result files that `output.tables` must get."""
    steps = stateful("write", output, senders=layout.keys(layout.later_shards), first_step=layout.first_step)
    return "Write" >> steps.with_output_types(str)
