from ...transforms.steps.marks import Cutoff

Horizon = Cutoff
