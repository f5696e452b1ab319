"""`check_plan`, which judged only the closed windows."""

from ...pipeline.state.manifest import Saved
from ...pipeline.state.resume import check_past
from ...transforms.plan import Plan


def check_plan(saved: Saved, plan: Plan) -> None:
    """Raises UserError for a plan that would have given other rows for the closed windows."""
    if not saved.is_empty:
        check_past(saved, Plan.model_validate(saved.summary["plan"]), plan)
