from ...transforms.steps import clock as today
from ..keywords import formerly

clock = formerly(horizon="cutoff")(today.clock)
