"""The kinds of metric. Each has a file of its own, and is registered here under its `type`."""

from .count import Binary, Count
from .distinct import Distinct
from .funnel import Funnel
from .kind import Kind
from .mean import Mean
from .picks import First, Last, Max, Min
from .quantile import Quantile
from .ratio import Ratio
from .sum import Sum
from .time import Time

KINDS: dict[str, type[Kind]] = {
    "binary": Binary,
    "count": Count,
    "sum": Sum,
    "mean": Mean,
    "ratio": Ratio,
    "distinct": Distinct,
    "funnel": Funnel,
    "max": Max,
    "min": Min,
    "first": First,
    "last": Last,
    "time": Time,
    "quantile": Quantile,
}
