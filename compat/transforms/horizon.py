from ...transforms.check.events import Checked
from ...transforms.plan import Plan
from ...transforms.steps.marks import Cutoff, span_of

Horizon = Cutoff


def latest_time(checked: Checked, plan: Plan) -> int:
    return span_of(checked, plan).end()[0]
