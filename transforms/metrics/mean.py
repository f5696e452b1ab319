"""`mean`: a column of the exposure row."""

from ..keys.fields import Name
from .caps import Capped


class Mean(Capped):
    from_summaries = True

    column: Name | None = None
