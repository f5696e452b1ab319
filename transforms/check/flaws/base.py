"""What a check is, and what it is shown at each stage."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from ....stats.arrays import Bools, Floats, Ints
from ...folding import Folded
from ...metrics.measurement import Measurement
from ...metrics.outcomes import Outcomes
from ...plan import Metric, Plan
from ...tables.columns import Tables
from ...tables.tally import Tally
from ..events import Checked
from ..reader import Reader
from ..roles import Present
from ..span import Span
from .sampled import Sampled

EXPOSURES = ""  # stands among the names of events for the exposures
SIGNS = "signs:"  # begins the name of a table that a check keeps in state, or sends to a later stage
_SAMPLE = 500  # rows of a batch


@dataclass(frozen=True)
class Batch:
    """A batch of events in stage 1. `rows` has every row that `reader` has, rejected or not."""

    reader: Reader
    rows: pa.Table
    usable: Bools
    kinds: Mapping[str, Bools]  # the rows of the `EXPOSURES`, and of each measured event
    further: pa.Table  # a row's exposures after its first

    @cached_property
    def usable_rows(self) -> dict[str, Ints]:
        """The numbers of the usable rows of each of the `kinds`."""
        return {kind: np.flatnonzero(rows & self.usable) for kind, rows in self.kinds.items()}

    @cached_property
    def sample(self) -> Ints:
        """An even sample of the rows that are not ignored."""
        if self.reader.ignored.any():
            return spread(np.flatnonzero(~self.reader.ignored))
        return np.arange(0, self.reader.size, self.reader.size // _SAMPLE + 1)


class Counted(Protocol):
    """Visitors who are counted in a fold. A metric has their rows, its measurement and their variables."""

    @property
    def visitors(self) -> pa.Table: ...
    @property
    def metrics(self) -> Mapping[str, tuple[Ints | slice, Measurement | None, Sequence[Floats]]]: ...


@dataclass(frozen=True, kw_only=True)
class Shard:
    """One fold of stage 2, with the `state` and `batch` that it was given."""

    plan: Plan
    state: Tables
    batch: Tables
    events: pa.Table  # those that are due, without duplicates
    exposures: pa.Table
    enrolled: pa.Table  # the first exposure of each new visitor, in order of seat
    covariates: Mapping[str, Floats]  # of the `enrolled`, each under a phrase for the user
    through: int
    counted: Sequence[Counted] = ()
    outcomes: Outcomes | None = None  # the measured events of the pending, and then the `enrolled`


@dataclass(frozen=True)
class Log:
    """All that has been read so far. `latest` has each comparison's last result row."""

    plan: Plan
    tally: Tally
    present: Present = field(default_factory=Present)
    span: Span = field(default_factory=Span)
    complete: bool = False
    latest: pa.Table | None = None
    is_counted: bool = True  # false until a live run has closed a window, and so has seen no visitor

    @cached_property
    def experiments(self) -> list[str]:
        return self.tally.experiments()

    def parts_of(self, experiment: str) -> list[Metric]:
        return [part for metric in self.plan.metrics_of(experiment) for part in self._parts[metric]]

    def events_of(self, experiment: str) -> list[str]:
        return sorted({event for part in self.parts_of(experiment) for event in part.events})

    @cached_property
    def _parts(self) -> dict[str, list[Metric]]:
        return {metric: self.plan.parts(metric) for metric in self.plan.metrics}


class Check:
    """One flaw of a log. It tallies its sign where the data passes, and words it from the whole tally."""

    def observe_batch(self, batch: Batch, tally: Tally) -> None:
        """Tallies the sign in stage 1."""

    def observe_rejected(self, plan: Plan, checked: Checked) -> Tables:
        """Tallies the sign in a batch's rejected rows, and gives tables for stage 2."""
        return {}

    def observe_sample(self, sample: Sampled, tally: Tally) -> None:
        """Tallies the sign in a sample that has all the log's columns. Only files and tables give one."""

    def observe_shard(self, shard: Shard, folded: Folded) -> None:
        """Tallies the sign in stage 2, or adds a table for stage 4 to the output."""

    def observe_experiments(
        self, plan: Plan, state: Tables, batch: Tables, through: int, folded: Folded
    ) -> None:
        """Tallies the sign in stage 4, where all the rows of an experiment meet."""

    def warnings(self, log: Log) -> Iterator[str]:
        """Gives a sentence with the cause and the cure for each case of the flaw."""
        return iter(())


class Finding(NamedTuple):
    """How an experiment fared in a check. The `text` is a doubt's sentence, or why the check was not made."""

    status: Literal["passed", "failed", "not_made"]
    text: str = ""


PASSED = Finding("passed")
CLUSTERED = Finding(
    "not_made", "it needs visitors who were assigned one by one, and the plan has a `cluster`"
)


def failed(sentence: str) -> Finding:
    return Finding("failed", sentence)


def not_made(reason: str) -> Finding:
    return Finding("not_made", reason)


class DoubtCheck(Check):
    """A check that each experiment was run and logged as the test assumes."""

    kind: ClassVar[str]

    def judge(self, log: Log, experiment: str) -> Finding:
        """A sentence of failure gives the figures, the likely cause and the cure."""
        raise NotImplementedError


def spread(rows: Ints) -> Ints:
    """An even sample of `rows`."""
    return rows[:: len(rows) // _SAMPLE + 1]


def measured_from(plan: Plan, event: str) -> int:
    """The earliest `start` of the metrics that read the event."""
    metrics = (name for name in plan.metrics if any(event in part.events for part in plan.parts(name)))
    return min(map(plan.start_of, metrics))
