"""A `PartReader` that makes its own transform."""

from dataclasses import dataclass

import apache_beam as beam

from ....pipeline.job import parallel, reading
from ....pipeline.readers.parts import Part
from ...keywords import formerly


@formerly(horizon="cutoff")
@dataclass(frozen=True)
class PartReader(reading.PartReader):
    def transform(self, parts: list[Part]) -> beam.PTransform:
        return parallel.transform(self.read, parts, self.layout)
