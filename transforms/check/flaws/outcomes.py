"""Checks for outcomes that reach no visitor, or that one platform or arm logs in its own way."""

from collections.abc import Iterator

import numpy as np

from ...errors import listing
from ...tables.columns import Names
from ...tables.tally import Tally
from ..spelling import loose
from .base import EXPOSURES, Batch, Check, Log

_LEAST_EMPTY = 15  # events
_EMPTY_SHARE = 0.1


class Uncredited(Check):
    """An event that is seen, but never credited. Stage 2 tallies both, for the summary."""

    def observe_batch(self, batch: Batch, tally: Tally) -> None:
        reader, exposed = batch.reader, batch.kinds[EXPOSURES][batch.sample]
        for side, rows in (("exposure", exposed), ("outcome", ~exposed)) if reader.present.visitor else ():
            ids = reader.cells(reader.roles["visitor"], batch.sample[rows][:1])
            tally.sample(f"{side} ids").update(filter(None, ids))

    def warnings(self, log: Log) -> Iterator[str]:
        tally = log.tally
        for event in log.plan.measured_events:
            if (seen := tally["seen"][event]) and not tally["credited"][event] and log.experiments:
                yield f"None of the {seen:,} {event!r} events was credited to a visitor. {_cause(log, event)}"


def _cause(log: Log, event: str) -> str:
    if not log.tally["of known visitors"][event]:
        exposed, converted = (log.tally.sample(f"{side} ids") for side in ("exposure", "outcome"))
        ids = ""
        if exposed and converted:
            ids = f" Exposures have ids like {min(exposed)!r}, and outcomes like {min(converted)!r}."
        return (
            f"Their visitor ids match no exposed visitor.{ids} "
            "Look for another kind of id, or a difference in case or form; `alias` can join two kinds."
        )
    filtered = any(part.where for part in log.plan.measured if event in part.events)
    return (
        f"Their visitors were exposed, but the events {'fail `where`, or ' if filtered else ''}lie outside "
        "the conversion window. Check their times, `timezone` and `conversion_window`."
    )


class Spellings(Check):
    def warnings(self, log: Log) -> Iterator[str]:
        events, measured = log.tally["events"], log.plan.measured_events
        for event in measured:
            twins = sorted(name for name in events.keys() - measured if loose(name) == loose(event))
            if events[event] and twins:
                rows = sum(events[name] for name in twins)
                count = "1 row" if rows == 1 else f"{rows:,} rows"
                yield (
                    f"{event!r} is also spelt {listing(twins, 3)}, in {count} that no metric counts. "
                    "If they are one event, list each spelling under `event`."
                )


class EmptyValues(Check):
    """Events that lack the amount which a metric reads: many of them, or all those of a file."""

    def observe_batch(self, batch: Batch, tally: Tally) -> None:
        event, lacking = Names.of(batch.rows, "event"), np.zeros(len(batch.rows), bool)
        for wanted, empty in batch.reader.empty_amounts:
            if (empty == wanted).all():
                tally["valueless"][batch.reader.origin.source] += 1  # small files are then checked one by one
                for name in event[empty & batch.usable].counts():
                    tally.sample(f"empty values:{name}")[batch.reader.origin.source] += 1
            lacking |= empty
        if batch.reader.empty_amounts:
            tally["empty values"].update(event[lacking & batch.usable].counts())

    def warnings(self, log: Log) -> Iterator[str]:
        for event in log.plan.measured_events:
            empty, events = log.tally["empty values"][event], log.tally["events"][event]
            summed = any(event in it.events and it.kind.figure == "sum" for it in log.plan.measures)
            effect = "add 0 to a sum" if summed else "are passed over"
            said = f"{empty:,} of {events:,} {event!r} events have no value, and {effect}."
            if files := sorted(filter(None, log.tally.sample(f"empty values:{event}"))):
                yield f"{said} All those in {listing(files, 3)} have no value. Check `value` under [columns]."
            elif empty >= max(_LEAST_EMPTY, _EMPTY_SHARE * events) or empty == events > 0:
                yield f"{said} If their amount is in another column, the metric misses it."
