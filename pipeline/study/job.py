"""Puts simulated experiments through the job's own stages, so that the study measures what users get.

Each run is one experiment, and many go through a stage together. A look is a window of an hour.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...stats.arrays import Bools, Floats, Ints
from ...stats.moments import Moments
from ...transforms.accumulate import accumulate
from ...transforms.attribute.clusters import count_clusters
from ...transforms.attribute.fold import attribute
from ...transforms.check.roles import Present
from ...transforms.check.rows import Origin, check
from ...transforms.compare.fold import compare
from ...transforms.correct.fold import correct
from ...transforms.folding import ENROLLED
from ...transforms.plan import Plan
from ...transforms.tables.columns import Names, Tables, concat, numbers, select, table_of
from ...transforms.tables.instants import FOREVER

HOUR = 3_600_000_000
START = 490_896 * HOUR  # 2026-01-01
MEAN = {"type": "mean", "column": "y"}
RATIO = {"type": "ratio", "numerator": MEAN, "denominator": {"type": "mean", "column": "x"}}
_CELLS = 50_000  # runs times looks at a time, to stay in the processor's cache


@dataclass(frozen=True)
class Rows:
    """The result rows of one comparison. Indexing gives a column as an array by run and look."""

    table: pa.Table
    shape: tuple[int, int]

    def __getitem__(self, column: str) -> NDArray:
        missing = False if pa.types.is_boolean(self.table[column].type) else np.nan
        return self._arranged(numbers(self.table, column, missing), missing)

    def where(self, column: str, name: str) -> "Rows":
        return Rows(select(self.table, Names.of(self.table, column).equals(name)), self.shape)

    def decided(self, *decisions: str) -> Bools:
        """Whether each row's decision is one of these."""
        return self._arranged(Names.of(self.table, "decision").map(decisions.__contains__, bool), False)

    def misses(self, effect: float) -> Bools:
        """Whether each look's interval leaves out this effect. The running interval then does so for good."""
        return (self["look_ci_low"] > effect) | (self["look_ci_high"] < effect)

    def _arranged(self, values: NDArray, missing: float) -> NDArray:
        run = Names.of(self.table, "experiment").compact().map(int, np.int64)
        look = (self.table["window_end"].cast(pa.int64()).to_numpy() - START) // HOUR - 1
        arranged = np.full(self.shape, missing)
        arranged[run, look] = values
        return arranged


def ever(looks: Bools) -> float:
    """The share of runs in which something holds at any look."""
    return float(looks.any(axis=1).mean())


def plan_of(metric: Mapping[str, Any] = MEAN, **settings: Any) -> Plan:
    """A plan with the one metric `y`. No correction joins the runs, so each is a family of one."""
    return Plan.model_validate({"metrics": {"y": metric}, "correction": "none"} | settings)


def results(plan: Plan, arms: Sequence[Moments], *, test_split: bool = False) -> Rows:
    """The rows of the last arm, called `variant`, against the first.

    Args:
        arms: The moments of each look's own visitors, by run and look. For a plan of several metrics,
            they have a first axis of those.
        test_split: Whether to run the tests of the split too, which take as long as all the rest.
    """
    runs, looks = arms[0].n.shape[-2:]
    arms = [arm.map(lambda column: column.reshape(-1, runs, looks)) for arm in arms]
    tables = []
    for block in blocks(runs, looks * len(plan.metrics)):
        moments = moments_table(plan, [arm[:, block] for arm in arms], block, test_split=test_split)
        tables.append(judged(plan, {"moments": moments})["results"])
    return Rows(concat(tables), (runs, looks)).where("variant", "variant")


def moments_table(plan: Plan, arms: Sequence[Moments], block: Ints, *, test_split: bool) -> pa.Table:
    """What stage 2 would put out for these runs. Each arm is by metric, run and look."""
    metrics = [*enumerate(plan.metrics), *[(0, ENROLLED)] * test_split]
    return concat(
        _moments(metric, arm[at], name, block)
        for name, arm in zip(arm_names(len(arms)), arms, strict=True)
        for at, metric in metrics
    )


def blocks(runs: int, cells: int) -> Iterator[Ints]:
    """The runs' numbers, a few at a time. Each run has so many `cells`."""
    size = max(1, _CELLS // cells)
    for first in range(0, runs, size):
        yield np.arange(first, min(first + size, runs))


def arm_names(count: int) -> list[str]:
    return ["control", *(f"other {number}" for number in range(count - 2)), "variant"]


def places(block: Ints, run: Ints, look: Ints) -> dict[str, Names | Ints]:
    """The columns that say where cells belong. `run` counts from the start of the `block`."""
    return {"experiment": Names(run, list(map(str, block))), "window": START + (look + 1) * HOUR}


def timestamps(microseconds: NDArray) -> pa.Array:
    return pa.array(microseconds.astype(np.int64), pa.timestamp("us", "UTC"))


def attributed(plan: Plan, log: pa.Table) -> Tables:
    """Stages 1 and 2 in one step, on a complete log."""
    batch = {"rows": check(log, plan, Present(), Origin("the study", np.arange(len(log)))).rows}
    with np.errstate(all="ignore"):
        for stage in [attribute, count_clusters] if plan.columns.cluster else [attribute]:
            batch = joined(list(stage(plan, {}, batch, FOREVER).output))
    return batch


def judged(plan: Plan, batch: Tables, through: int = FOREVER) -> Tables:
    """Stages 3 to 5 in one step. Gives all that the last one puts out."""
    with np.errstate(all="ignore"):
        for stage in (accumulate, compare, correct):
            batch = joined(list(stage(plan, {}, batch, through).output))
    return batch


def joined(output: Sequence[Tables]) -> Tables:
    names = {name for tables in output for name in tables}
    return {name: concat(tables.get(name) for tables in output) for name in names}


def _moments(metric: str, arm: Moments, name: str, block: Ints) -> pa.Table:
    run, look = np.nonzero(arm.n)
    columns: dict[str, Floats] = arm[run, look].columns()
    names = {"variant": Names.repeat(name, len(run)), "metric": Names.repeat(metric, len(run))}
    return table_of(places(block, run, look) | names | columns)
