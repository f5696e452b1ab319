"""Stages 2 to 5 as PTransforms: each runs its pure fold on every shard, and routes the output."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import PCollection

from ..check.events import AHEAD
from ..check.refusals import refuse_lone_visitors
from ..check.span import Span
from ..folding import Folded, Timing
from ..plan import Plan
from ..tables.columns import Tables, numbers, select
from ..tables.layers import compacted
from .layout import Layout
from .marks import Mark
from .messages import Addressed, Keyed, Message
from .parcels import Parcel, frame, unframe, unwrap, unwrap_all, wrap
from .resharding import regrouped
from .routing import Route, address, by_visitor, routed
from .stateful import stateful

_FOR_THE_EARLY_LOOK = ("rows", "due", "moments", "totals", "early")


class Stage(NamedTuple):
    """A stage whose rows are hashed by `key` into `shards`, each with a state of its own.

    A fold that is `timed` also takes the step's `Timing`.
    """

    name: str
    key: Route
    shards: int
    fold: Callable[..., Folded]
    timed: bool = False


class _Shard(NamedTuple):
    number: int
    load: Callable[[], Tables]
    parcels: list[Addressed]


@dataclass
class FoldShards(beam.PTransform):
    """Takes keyed messages from `senders` keys, and gives keyed messages for the next stage."""

    name: str
    fold: Callable[..., Folded]
    route: Route | None  # None sends everything to one key
    plan: Plan
    layout: Layout
    shards: int
    senders: int
    owner: Route = by_visitor  # how rows came to this stage's shards
    receivers: int | None = None  # the next stage's shards, if not the layout's later ones
    timed: bool = False

    def __post_init__(self) -> None:
        super().__init__(self.name.title())

    def expand(self, input_or_inputs: PCollection) -> Any:
        steps = stateful(self.name, self, senders=self.senders, first_step=self.layout.first_step)
        return input_or_inputs | "Fold" >> steps.with_output_types(Keyed)

    def catch_up(self, step: int) -> tuple[int, list[Keyed]]:
        snapshots = self.layout.snapshots
        return max(step, snapshots.committed() + 1) if snapshots else step, []

    def close(self, key: int, state: bytes | None, step: Message, mark: Mark) -> tuple[bytes, list[Keyed]]:
        """With snapshots, the runner's state only names the heads; otherwise it holds the tables."""
        mark = step.mark = self._settled(key, step, mark)
        if step.step == 1 and mark.is_last:
            refuse_lone_visitors(step.tally)
        numbered = range(key, self.shards, self.layout.keys(self.shards))
        shards = [
            _Shard(number, load, [each for each in step.parcels if each.shard == number])
            for number, load in zip(numbered, self._loaders(numbered, state, step.step), strict=True)
        ]
        step.parcels, kept = [], []
        for saved, output in self.layout.map(partial(self._fold_shard, step.step, mark), shards):
            kept.append(saved)
            step.absorb(output)
        state = frame({"heads": kept}, []) if self.layout.snapshots else frame({}, kept)
        return state, address(step, self.layout.keys(self._receivers) if self.route else 1)

    @property
    def _receivers(self) -> int:
        return self.receivers or self.layout.later_shards

    def _settled(self, key: int, step: Message, mark: Mark) -> Mark:
        if mark.cutoff:
            mark = mark.cutoff.settle(step.span, self.plan)
            if key:
                step.span = Span()
        if mark.rejects_ahead:
            step.rejected += step.ahead
        else:
            for tally in (step.tally, step.provisional_tally):
                tally.pop("ahead", None)
                tally.pop("ahead kinds", None)
        step.ahead = []
        return mark

    def _loaders(self, numbered: range, state: bytes | None, step: int) -> list[Callable[[], Tables]]:
        snapshots = self.layout.snapshots
        header, parcels = unframe(state) if state else ({}, [])
        if parcels:
            return [partial(unwrap, parcel) for parcel in parcels]
        if not snapshots:
            return [dict for _ in numbered]
        heads = dict(zip(numbered, header["heads"], strict=True)) if state else None
        earlier = dict(enumerate(snapshots.heads(self.name, step))) if heads is None else heads

        def load(number: int) -> Tables:
            if not earlier:
                return {}
            if heads or len(earlier) == self.shards:
                return snapshots.open(f"{self.name}-{number}", earlier[number])
            owner = partial(self.owner, self.plan)
            return regrouped(
                lambda old: snapshots.open("", earlier[old]), owner, len(earlier), number, self.shards
            )

        return [partial(load, number) for number in numbered]

    def _fold_shard(self, step: int, mark: Mark, shard: _Shard) -> tuple[Parcel, Message]:
        """Folds the closed windows and saves them, then any that are provisional, and then the early look."""
        spill, snapshots, name = self.layout.spill, self.layout.snapshots, f"{self.name}-{shard.number}"
        state, output, head = shard.load(), Message(step), b""
        for through in sorted({min(mark.closed, mark.through), mark.through}):
            provisional = through > mark.closed
            folded = self._fold(state, shard, mark, through, output, provisional=provisional)
            state = folded.state
            (output.provisional_tally if provisional else output.tally).add(folded.tally)
            if through == mark.through:
                output.provisional_tally.add(folded.levels)
            if folded.rejected is not None:
                output.rejected.append(wrap({"rejected": folded.rejected}, spill))
            if snapshots and not provisional:
                output.saved[name] = snapshots.save(name, step, compacted(state))
                head = output.saved[name][0]
        if self.plan.early_metrics and mark.as_of is not None and mark.as_of >= mark.through:
            self._fold(state, shard, mark, mark.as_of + 1, output, provisional=True)
        if self.layout.progress:
            self.layout.progress(self.name, self.shards)
        return head if snapshots else wrap({} if mark.is_last else compacted(state), spill), output

    def _fold(
        self, state: Tables, shard: _Shard, mark: Mark, through: int, output: Message, *, provisional: bool
    ) -> Folded:
        """Adds the fold's tables to `output`. Beyond the mark's `through`, only the early look is wanted."""
        batch = unwrap_all(each.parcel for each in shard.parcels if each.provisional == provisional)
        timing = [Timing(mark.latest, early=through - 1 == mark.as_of)] if self.timed else []
        # What cannot be computed becomes NaN in its own row, and null in the results.
        with np.errstate(all="ignore"):
            folded = self.fold(self.plan, state, _timely(batch, mark), through, *timing)
            for tables in folded.output:
                if through > mark.through:
                    tables = {name: it for name, it in tables.items() if name.startswith(_FOR_THE_EARLY_LOOK)}
                for to, part in routed(self.plan, tables, self.route, self._receivers) if tables else ():
                    output.parcels.append(Addressed(to, provisional, wrap(part, self.layout.spill)))
        return folded


def _timely(batch: Tables, mark: Mark) -> Tables:
    rows = batch.get("rows")
    if rows is None or AHEAD not in rows.column_names:
        return batch
    kept = select(rows, ~numbers(rows, AHEAD, False)) if mark.rejects_ahead else rows
    return batch | {"rows": kept.drop_columns(AHEAD)}


def chained(stages: list[Stage], plan: Plan, layout: Layout) -> list[FoldShards]:
    """The transforms of `stages`, each of which routes its output by the next one's key."""
    transforms, senders = [], 1
    for stage, following in zip_longest(stages, stages[1:]):
        transforms.append(
            FoldShards(
                name=stage.name,
                fold=stage.fold,
                route=following.key if following else None,
                plan=plan,
                layout=layout,
                shards=stage.shards,
                senders=senders,
                owner=stage.key,
                receivers=following.shards if following else 1,
                timed=stage.timed,
            )
        )
        senders = layout.keys(stage.shards)
    return transforms
