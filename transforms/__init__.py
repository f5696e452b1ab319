"""The analysis as a Beam transform. docs/python.md lists what is public."""

from typing import TYPE_CHECKING

from .. import compat
from .errors import UserError
from .lazy import lazily

if TYPE_CHECKING:
    from .analysis import Analysis, Analyze
    from .check.events import REJECTED
    from .check.roles import Present
    from .plan import Plan
    from .tables.results import EARLY, RESULTS, SEGMENTS

__all__ = ["EARLY", "REJECTED", "RESULTS", "SEGMENTS", "Analysis", "Analyze", "Plan", "Present", "UserError"]
__getattr__ = lazily(
    __name__,
    Analysis=".analysis",
    Analyze=".analysis",
    Plan=".plan",
    Present=".check.roles",
    EARLY=".tables.results",
    REJECTED=".check.events",
    RESULTS=".tables.results",
    SEGMENTS=".tables.results",
)

compat.install()
