"""The job, for notebooks and schedulers. docs/python.md lists what is public."""

from typing import TYPE_CHECKING

from ..transforms import UserError
from ..transforms.lazy import lazily

if TYPE_CHECKING:
    from ..transforms.plan import Plan
    from .api.analyzing import analyze
    from .api.results import Results, read_results
    from .plan import load_plan

__all__ = ["Plan", "Results", "UserError", "analyze", "load_plan", "read_results"]
__getattr__ = lazily(
    __name__,
    Plan=".plan",
    Results=".api.results",
    analyze=".api.analyzing",
    load_plan=".plan",
    read_results=".api.results",
)
