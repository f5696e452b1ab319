"""The doubt that outcomes are in the log twice.

A sample shows orders that were sent again, and files that share rows. It holds only the starts of large
files, so stage 2 looks for the commonest overlap itself: a stretch of time in which every outcome is doubled.
"""

import json
import re
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ....stats.arrays import Bools, Ints
from ....stats.runs import Runs, sort_order
from ...folding import Folded
from ...tables.columns import Names, numbers
from ...tables.hashing import Hashes, hash_text, pair
from ...tables.instants import SECOND, TIMELESS, iso
from ...tables.tally import Tally
from ..roles import roles
from ..spelling import loose
from .base import PASSED, DoubtCheck, Finding, Log, Shard, failed, not_made
from .roll import enrolments
from .sampled import NO_SAMPLE, SAMPLED, Sampled

_ORDER_ID = re.compile(
    r"(order|transaction|txn|purchase|invoice|receipt|payment|booking)\.?(id|no|nr|num|number|ref|key)$"
    r"|(^|\.)(order|transaction|txn|invoice)$"
)
_ITEM = re.compile(r"sku|item|product|line")
_LEAST_REPEATS = 5
_LEAST_SHARE = 0.005  # of the outcomes
_MOST_ROWS = 10_000  # of one fold, that are searched for a doubled stretch
_SHORTEST, _LONGEST = 4, 20  # the bounds on how many visitors in a row make a stretch
_ORDERS, _FILES, _DOUBLED = "copies:orders", "copies:files", "copies:doubled"


class RepeatedOrders(NamedTuple):
    """Of a sample's `outcomes` with an id in the column, `repeats` have an earlier one's id and amount."""

    event: str
    column: str
    repeats: int
    outcomes: int


class Overlap(NamedTuple):
    first: str
    second: str
    shared: int
    events: list[str]


class Copies(DoubtCheck):
    kind = "copies"

    def observe_sample(self, sample: Sampled, tally: Tally) -> None:
        outcomes = _outcomes(sample)
        if sample.present.visitor and len(outcomes):
            tally[SAMPLED]["outcomes"] += 1
            tally.sample(_ORDERS).update(map(json.dumps, _repeated_orders(sample, outcomes)))
            tally.sample(_FILES).update(map(json.dumps, _overlaps(sample, outcomes)))

    def observe_shard(self, shard: Shard, folded: Folded) -> None:
        events, visitor = shard.events, numbers(shard.events, "visitor")
        stride = 1 << (len(events) // _MOST_ROWS).bit_length()
        rows = np.flatnonzero(visitor & np.uint64(stride - 1) == 0)
        rows = rows[Names.of(events, "event")[rows].map(shard.plan.measured_events.__contains__, bool)]
        if len(rows) < 2 * _SHORTEST or not len(doubled := _doubled(events.take(rows))):
            return
        since = iso(int(numbers(doubled, "time").min()) // SECOND * SECOND)
        for seats in enrolments(folded.state, numbers(doubled, "visitor")):
            for name, count in Names.of(seats, "experiment").counts().items():
                folded.tally[_DOUBLED][name] += count * stride
                folded.tally.sample(f"{_DOUBLED}:{name}")[since or ""] += 1

    def judge(self, log: Log, experiment: str) -> Finding:
        if not (events := log.events_of(experiment)):
            return not_made("no metric reads an event")
        said = []
        if orders := [each for each in repeated_orders(log.tally) if each.event in events]:
            event, column, repeats, outcomes = orders[0]
            said.append(
                f"{repeats:,} of {outcomes:,} {event!r} events in a sample ({repeats / outcomes:.1%}) repeat "
                f"an earlier one's {column!r} and amount, and count again. Orders are probably sent again "
                f"when a page is reloaded. Set once_per = {{ {json.dumps(event)} = {json.dumps(column)} }} "
                "under [input]."
            )
        overlaps = [Overlap(*json.loads(each)) for each in sorted(log.tally.get_sample(_FILES))]
        cure = (
            "Remove the overlap, or name a column that identifies each event as `event_id` under [columns]."
        )
        if overlap := next((each for each in overlaps if not set(events).isdisjoint(each.events)), None):
            said.append(
                f"{overlap.first!r} and {overlap.second!r} share at least {overlap.shared:,} outcomes, which "
                f"count twice. Two exports probably cover some of the same time. {cure}"
            )
        elif (visitors := log.tally[_DOUBLED][experiment]) >= 2 * _SHORTEST:
            since = min(log.tally.get_sample(f"{_DOUBLED}:{experiment}"))
            said.append(
                f"For a stretch from about {since}, every outcome is in the log more than once, and counts "
                f"each time; that touches about {visitors:,} visitors. Two exports probably overlap there. "
                f"{cure}"
            )
        if said:
            return failed(" ".join(said))
        if not log.present.visitor:
            return not_made("without a visitor column, equal rows are different people")
        if log.tally[SAMPLED]["outcomes"]:
            return PASSED
        return not_made("the sample has no measured outcome" if log.tally[SAMPLED] else NO_SAMPLE)


def repeated_orders(tally: Tally) -> list[RepeatedOrders]:
    """What the samples have shown, the most repeats first."""
    found = [RepeatedOrders(*json.loads(each)) for each in sorted(tally.get_sample(_ORDERS))]
    return sorted(found, key=lambda each: -each.repeats)


def _outcomes(sample: Sampled) -> Ints:
    """The rows of measured events, without the copies that `event_id` or `once_per` catch."""
    rows, plan = sample.rows, sample.plan
    event = Names.of(rows, "event")
    kept = event.map(plan.measured_events.__contains__, bool)
    own = pair(numbers(rows, "visitor"), hash_text(rows["event"]))
    caught = [(kept.copy(), numbers(rows, "event_id", 0))]
    caught += [(event.equals(name), sample.hashes(column)) for name, column in plan.input.once_per.items()]
    for chosen, ids in caught:
        at = np.flatnonzero(chosen & kept & (ids != 0))
        kept[at[_repeats(pair(own[at], ids[at].astype(np.uint64)))]] = False
    return np.flatnonzero(kept)


def _repeats(keys: Hashes) -> Bools:
    """Which of the `keys` are not the first of their value."""
    repeats = np.ones(len(keys), bool)
    repeats[np.unique(keys, return_index=True)[1]] = False
    return repeats


def _repeated_orders(sample: Sampled, outcomes: Ints) -> Iterator[RepeatedOrders]:
    columns = [name for name in sample.unnamed if _ORDER_ID.search(loose(name))]
    if not columns:
        return
    event, visitor = Names.of(sample.rows, "event")[outcomes], numbers(sample.rows, "visitor")[outcomes]
    content = pair(_amounts(sample.rows)[outcomes], sample.hashes(roles(sample.plan)["value"])[outcomes])
    for name in (name for name in sample.unnamed if _ITEM.search(loose(name))):
        content = pair(content, sample.hashes(name)[outcomes])
    for column in columns:
        ids = sample.hashes(column)[outcomes]
        for name in event.counts():
            rows = np.flatnonzero(event.equals(name) & (ids != 0))
            order = pair(visitor[rows], ids[rows])
            # An id that several visitors have is a placeholder, or counts each visitor's orders.
            values, owners = np.unique(ids[rows][~_repeats(order)], return_counts=True)
            real = np.isin(ids[rows], values[owners <= 2])
            repeats = int(np.count_nonzero(_repeats(pair(order, content[rows])) & real))
            # Where most repeats differ, the event is sent for each item, and some items are alike.
            least = max(
                _LEAST_REPEATS, _LEAST_SHARE * len(rows), np.count_nonzero(_repeats(order) & real) / 2
            )
            if repeats >= least:
                yield RepeatedOrders(name, column, repeats, len(rows))


def _overlaps(sample: Sampled, outcomes: Ints) -> Iterator[Overlap]:
    if len(sample.files) < 2 or not sample.present.timestamp:
        return
    rows = sample.rows.take(outcomes)
    keys, file, event = _contents(rows), numbers(rows, "file"), Names.of(rows, "event")
    own = [np.flatnonzero(file == number) for number in range(len(sample.files))]
    twins = [np.count_nonzero(_repeats(keys[rows])) for rows in own]
    for first, second in combinations(range(len(own)), 2):
        shared = own[first][np.intersect1d(keys[own[first]], keys[own[second]], return_indices=True)[1]]
        # Coarse times make different events look equal, and as often within a file as between two.
        if len(shared) >= max(_LEAST_REPEATS, 3 * (twins[first] + twins[second])):
            names = sample.files[first].name, sample.files[second].name
            yield Overlap(*names, shared=len(shared), events=sorted(event[shared].counts()))


def _amounts(rows: pa.Table) -> Hashes:
    """One hash for each row's numbers and hashes, but for those that say whose it is and which."""
    hashes = np.zeros(len(rows), np.uint64)
    for field in sorted(rows.schema, key=lambda field: field.name):
        if field.type == pa.float64():
            hashes = pair(hashes, np.nan_to_num(numbers(rows, field.name, 0)).view(np.uint64))
    return hashes


def _contents(rows: pa.Table) -> Hashes:
    """One hash for all that the plan reads of each outcome."""
    hashes = pair(pair(_amounts(rows), hash_text(rows["event"])), numbers(rows, "time").view(np.uint64))
    for field in sorted(rows.schema, key=lambda field: field.name):
        if field.type == pa.uint64():  # the visitor, the event's id, and values that a metric tells apart
            hashes = pair(hashes, numbers(rows, field.name, 0))
    return hashes


def _doubled(outcomes: pa.Table) -> pa.Table:
    """Those that lie in a stretch in which every outcome has a twin, and several visitors have one."""
    keys, time = _contents(outcomes), numbers(outcomes, "time")
    order = sort_order(keys)
    twins = Runs.of(keys[order])
    if len(keys) - len(twins.starts) < _SHORTEST:
        return outcomes.slice(0, 0)
    rows = order[twins.starts]
    by_time = sort_order(time[rows])
    rows = rows[by_time]
    # A time that is cut to the minute may be that of several events.
    doubled = (twins.lengths[by_time] > 1) & (time[rows] % (60 * SECOND) != 0) & (time[rows] != TIMELESS)
    judged = doubled | (twins.lengths[by_time] == 1)
    rows, doubled = rows[judged], doubled[judged]
    stretches = Runs.of(doubled)
    newcomers = ~_repeats(pair(numbers(outcomes, "visitor")[rows], stretches.numbers.view(np.uint64)))
    visitors = np.bincount(stretches.numbers, newcomers, len(stretches.starts))
    # The more twins the log has elsewhere, the longer a stretch must be to be no accident.
    longest = (stretches.lengths * doubled[stretches.starts]).max(initial=0)
    elsewhere = (np.count_nonzero(doubled) - longest) / (len(rows) - longest + 1)
    least = np.log(1e-4 / max(len(rows), 1)) / np.log(max(elsewhere, 1e-9))
    return outcomes.take(rows[doubled & stretches.spread(visitors >= np.clip(least, _SHORTEST, _LONGEST))])
