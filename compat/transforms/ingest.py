from ...transforms.steps import ingest as today
from ..keywords import formerly

Ingest = formerly(horizon="cutoff")(today.Ingest)
