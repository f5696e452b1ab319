"""Checks of a log's times."""

from collections import Counter
from collections.abc import Iterator
from statistics import median

import numpy as np

from ....stats.arrays import Ints
from ...errors import listing
from ...folding import Folded
from ...tables.columns import numbers
from ...tables.instants import BEGINNING, DAY, YEAR_ONE, iso
from ...tables.tally import Tally
from .. import cells
from ..span import AHEAD_REASON
from .base import EXPOSURES, Batch, Check, Log, Shard, measured_from, spread

_PLENTY = 15  # events that a day should have had; chance takes them all once in three million days


class StrayTimes(Check):
    def warnings(self, log: Log) -> Iterator[str]:
        if ahead := log.tally["ahead"]["rows"]:
            yield (
                f"Rows with a time ahead of the clock were rejected: {ahead:,}, "
                f"such as {log.tally.example(AHEAD_REASON)}. They do not move the end of the log."
            )
        end, strays = log.span.end()
        if strays and not log.complete:
            yield (
                f"Rows that lie more than a week beyond the rest of the log, which ends at {iso(end)}: "
                f"{sum(stray.rows for stray in strays):,}, up to {iso(strays[-1].last)}. They do not move "
                "the default --until. If their times are right, give --until or --complete."
            )


class TimeForms(Check):
    """Dates mixed with times, or local times with times that have an offset."""

    def observe_batch(self, batch: Batch, tally: Tally) -> None:
        reader, time = batch.reader, numbers(batch.rows, "time")
        for kind, rows in batch.usable_rows.items():
            sample = spread(rows)
            if not len(sample) or time[sample[0]] < YEAR_ONE:
                continue
            forms = cells.time_forms(reader.column(reader.roles["timestamp"]).take(sample), reader.plan.input)
            if len(sample) >= 20 and not (time[sample] % DAY).any():
                forms = {"date"}  # stored as midnights
            for form in forms:
                tally[f"times:{form}"][kind] += 1
                tally.sample(f"{form} times")[reader.origin.source] += 1

    def warnings(self, log: Log) -> Iterator[str]:
        def file(form: str) -> str:
            names = sorted(filter(None, log.tally.sample(f"{form} times")))
            return f" (as in {names[0]!r})" if names else ""

        dated, local, zoned = (log.tally[f"times:{form}"] for form in ("date", "local", "zoned"))
        if (events := sorted(dated.keys() - {EXPOSURES})) and (local + zoned)[EXPOSURES]:
            yield (
                f"Outcomes of {listing(events, 3)} have dates alone{file('date')}, and exposures have "
                "times. A date reads as midnight, so an outcome on the day of its exposure seems to come "
                "before it, and is not credited. Export the times."
            )
        if local and zoned and "timezone" not in log.plan.input.model_fields_set:
            yield (
                f"Some times have an offset{file('zoned')} and others none{file('local')}. "
                "Those without were read as UTC; if they are local, outcomes are credited wrongly. "
                "Set `timezone` under [input]."
            )


class MissingDays(Check):
    """Days that enrolled visitors, but lack a measured event."""

    def observe_batch(self, batch: Batch, tally: Tally) -> None:
        for kind, rows in batch.usable_rows.items():
            if kind != EXPOSURES:
                note_days(tally, kind, numbers(batch.rows, "time")[rows])

    def observe_shard(self, shard: Shard, folded: Folded) -> None:
        note_days(folded.tally, EXPOSURES, numbers(shard.enrolled, "time"))

    def warnings(self, log: Log) -> Iterator[str]:
        for event in log.plan.measured_events:
            events = log.tally[f"days:{event}"]
            days = _days_without(log.tally[f"days:{EXPOSURES}"], events)
            if days and (start := measured_from(log.plan, event)) > BEGINNING:
                # The metric may have joined a saved state, and its event is tallied only from then on.
                days = [day for day in days if day > max(start // DAY, min(map(int, events)))]
            if dates := [(iso(day * DAY) or "")[:10] for day in days]:
                yield (
                    f"There are new visitors but no {event!r} event on {listing(dates, 5)} (UTC), though "
                    "other days have plenty. If a file is missing or cut short, conversion reads too low."
                )


def note_days(tally: Tally, kind: str, times: Ints) -> None:
    if len(times) and (first := int(times.min()) // DAY) >= YEAR_ONE // DAY:
        counts = np.array([len(times)]) if times.max() // DAY == first else np.bincount(times // DAY - first)
        tally[f"days:{kind}"].update({str(first + day): int(counts[day]) for day in np.flatnonzero(counts)})


def _days_without(exposures: Counter[str], events: Counter[str]) -> list[int]:
    both = exposures.keys() & events.keys()
    if not both:
        return []
    # The median, since a day with few exposures has many outcomes of the day before.
    rates = sorted(events[day] / exposures[day] for day in both)
    rate, usual = rates[(len(rates) - 1) // 2], max(events[day] for day in both)
    lacking = {day for day in exposures.keys() - both if min(rate * exposures[day], usual) >= _PLENTY}
    # A log that begins late in its first day has had no time for outcomes.
    if exposures[first := min(exposures, key=int)] < median(exposures.values()) / 2:
        lacking.discard(first)
    return sorted(map(int, lacking))
