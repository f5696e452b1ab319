"""The rows of an output folder, as the views take them. docs/output.md describes each column."""

from typing import Any, NamedTuple, Self, TypedDict

import pyarrow as pa

from ..output import stored


class Published(NamedTuple):
    """The latest state of an output folder.

    Attributes:
        summary: What summary.json holds.
        latest: The last result row of each comparison.
        segments: The last row of each level, if the plan has segments.
        early: The rows of the early look, if there is one.
    """

    summary: dict[str, Any]
    latest: pa.Table
    segments: pa.Table | None
    early: pa.Table | None

    @classmethod
    def read(cls, folder: str) -> Self:
        return cls(
            stored.read_summary(folder),
            stored.read_latest(folder),
            stored.read_latest_segments(folder),
            stored.read_early(folder),
        )


class Row(TypedDict):
    """What the rows of comparisons and of levels have in common."""

    experiment: str
    metric: str
    variant: str
    status: str
    decision: str
    n_control: int
    n_variant: int
    effect: float | None
    adjusted_ci_low: float | None
    adjusted_ci_high: float | None
    lift: float | None
    lift_low: float | None
    lift_high: float | None
    q_value: float | None


class Comparison(Row):
    """The latest result of a variant on a metric, with the metric's `role`."""

    drift: bool
    mean_control: float | None
    mean_variant: float | None
    p_value: float | None
    fixed_p_value: float | None
    srm_p_value: float | None
    provisional: bool
    split_changed: bool
    progress: float | None
    cap: float | None
    role: str


class Level(Row):
    """A comparison within one level of a segment, and whether its effect `differs` from the others'."""

    segment: str
    level: str
    differs_q_value: float | None
    differs: bool


class EarlyRow(NamedTuple):
    """A comparison of everyone's value so far, pending visitors included."""

    as_of: str
    experiment: str
    metric: str
    variant: str
    n_control: int
    n_variant: int
    mean_control: float | None
    mean_variant: float | None
    effect: float | None
    lift: float | None
    log_e_value: float | None
    q_value: float | None
    harm: bool


# None has a time, because Arrow imports pandas to convert one.
COMPARISON_COLUMNS = [name for name in Comparison.__annotations__ if name != "role"]
LEVEL_COLUMNS = [name for name in Level.__annotations__ if name != "differs"]
