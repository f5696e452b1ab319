from numpy.typing import NDArray

from ...stats.moments import Moments
from ...transforms.compare import looks
from ...transforms.plan import Plan


def look(plan: Plan, metric: str, control: Moments, variant: Moments) -> dict[str, NDArray]:
    return looks.look(plan, metric, plan.measurements[metric].assess(control, variant))
