"""A `PartReader` that makes its own transform, and a `wire` that is told whether the job is live."""

from dataclasses import dataclass

import apache_beam as beam

from ....pipeline.job import parallel, reading, wiring
from ....pipeline.job.write import Output
from ....pipeline.readers.parts import Part
from ....transforms.steps.layout import Layout
from ...keywords import formerly


@formerly(horizon="cutoff")
@dataclass(frozen=True)
class PartReader(reading.PartReader):
    def transform(self, parts: list[Part]) -> beam.PTransform:
        return parallel.transform(self.read, parts, self.layout)


def wire(
    pipeline: beam.Pipeline, read: beam.PTransform, layout: Layout, output: Output, *, live: bool = False
) -> None:
    wiring.wire(pipeline, read, layout, output)
