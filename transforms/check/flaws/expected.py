"""Checks for what the plan expects and the log lacks. They go by the tallies that the summary shows."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from ...errors import listing
from ...folding import Folded
from ...metrics.measurement import Wait
from ...metrics.variables import segment_column
from ...tables.columns import Names
from ...tables.instants import FOREVER, iso
from ...tables.tally import Tally
from ..filters import label
from ..roles import filters, required
from .base import Batch, Check, Log, Shard


class OptionalColumns(Check):
    def warnings(self, log: Log) -> Iterator[str]:
        if not log.present.timestamp:
            yield (
                f"There is no column {log.plan.columns.timestamp!r}, so the log is one look. "
                f"If it has times, name them under [columns]."
            )
        if not log.present.visitor and not log.plan.summaries:
            yield (
                f"There is no column {log.plan.columns.visitor!r}, so each row is a visitor. "
                f"If it has ids, name them under [columns]."
            )


class ColumnsAndFilters(Check):
    def observe_batch(self, batch: Batch, tally: Tally) -> None:
        # A plan may gain a column after its saved rows were read.
        tally["sought"].update(required(batch.reader.plan).keys())

    def warnings(self, log: Log) -> Iterator[str]:
        for name, key in required(log.plan).items():
            sought = log.tally["rows"]["read"] if log.plan.summaries else log.tally["sought"][name]
            if sought and not log.tally["filled"][name]:
                yield f"No row has a value in the column {name!r}. Check {key}."
        yield from unpassed_filters(log)


def unpassed_filters(log: Log, *, of_metrics: bool = True) -> Iterator[str]:
    for placed in filters(log.plan):
        key = label(placed.conditions, placed.experiment)
        seen = {name: log.tally.sample(f"{key}:{name}") for name in placed.conditions}
        if not log.tally["passed"][key] and any(seen.values()) and (of_metrics or not placed.metric):
            values = (
                f"{name!r} has {listing(sorted(value for value, _ in cells.most_common(12)))}"
                for name, cells in seen.items()
            )
            yield f"No row passes {placed.key}. Among the rows that it judges, {'; '.join(values)}."


class EventsAndMetrics(Check):
    def warnings(self, log: Log) -> Iterator[str]:
        plan, events, metrics = log.plan, log.tally["events"], log.tally["metrics"]
        for metric in plan.metrics:
            for event in sorted(
                {name for part in plan.parts(metric) for name in part.events} - events.keys()
            ):
                seen = listing(sorted(events), 30)
                yield f"The event {event!r} of metric {metric!r} never occurs. Events seen: {seen}."
            if plan.summaries and metric not in metrics:
                yield f"The metric {metric!r} never occurs. Metrics seen: {listing(sorted(metrics))}."
        if unplanned := sorted(metrics.keys() - plan.metrics.keys() - {""}):
            yield f"Rows of these metrics were ignored, because the plan lacks them: {listing(unplanned)}."


class Arms(Check):
    def warnings(self, log: Log) -> Iterator[str]:
        seen = log.experiments
        for name in sorted(log.plan.experiments.keys() - set(seen)) if log.is_counted else ():
            yield f"The plan's experiment {name!r} has no visitors. Experiments seen: {listing(seen)}."
        for name in seen:
            arms, control = sorted(log.tally.arms(name)), log.plan.control_of(name)
            if control not in arms:
                yield (
                    f"The experiment {name!r} lacks its control {control!r}. "
                    f"Arms seen: {listing(arms)}. Set `control` in the plan."
                )
            elif len(arms) == 1:
                yield (
                    f"The experiment {name!r} has only its control {control!r}, "
                    "so there is nothing to compare."
                )
            if len({"".join(arm.casefold().split()) for arm in arms}) < len(arms):
                yield (
                    f"The experiment {name!r} has arms that differ only in case or spaces, "
                    f"and count apart: {listing(arms)}."
                )


class MetricsWithoutData(Check):
    """A metric that has counted nobody has no row, and would go unnoticed."""

    def warnings(self, log: Log) -> Iterator[str]:
        plan, tally, latest = log.plan, log.tally, log.latest
        if latest is None:
            return
        compared = set(zip(latest["experiment"].to_pylist(), latest["metric"].to_pylist(), strict=True))
        at_once = {metric for metric in plan.metrics if plan.measurements[metric].wait == Wait()}
        lacking = defaultdict(list)
        for name in log.experiments:
            if tally.arms(name).keys() - {plan.control_of(name)}:
                for metric in plan.metrics_of(name):
                    if (name, metric) not in compared and (metric in at_once or not tally["pending"][name]):
                        lacking[metric].append(name)
        for metric, names in lacking.items():
            if plan.summaries and metric not in tally["metrics"]:
                continue
            columns = [column for part in plan.parts(metric) if (column := part.column)]
            if start := iso(plan.start_of(metric)):
                cause = f" It counts visitors first exposed from {start}."
            else:
                cause = f" No exposure to a variant has a value in {listing(columns)}." if columns else ""
            yield f"The metric {metric!r} has no data in {listing(names, 3)}, and so no result.{cause}"


class Categories(Check):
    """A level that [adjust] lists, and no visitor has."""

    def observe_shard(self, shard: Shard, folded: Folded) -> None:
        for column, levels in shard.plan.adjust.categories.items() if shard.plan.adjust else ():
            seen = Counter(Names.of(shard.enrolled, segment_column(column)).counts())
            folded.tally[f"category:{column}"].update(level for level in levels if seen[level])
            folded.tally.sample(f"category:{column}").update(dict(seen.most_common(12)))

    def warnings(self, log: Log) -> Iterator[str]:
        for column, levels in log.plan.adjust.categories.items() if log.plan.adjust else ():
            seen = log.tally.sample(f"category:{column}")
            if seen and (absent := [level for level in levels if not log.tally[f"category:{column}"][level]]):
                yield (
                    f"No visitor has {listing(absent, 5)} in the column {column!r}. Check `categories` under "
                    f"[adjust]. Values seen: {listing(sorted(value for value, _ in seen.most_common(12)))}."
                )


class Interactions(Check):
    def warnings(self, log: Log) -> Iterator[str]:
        for name in sorted(set(log.plan.interactions) - set(log.experiments)) if log.is_counted else ():
            yield (
                f"`interactions` names the experiment {name!r}, which has no visitors, so everyone is in the "
                f"level (none). Experiments seen: {listing(log.experiments)}."
            )


class Ends(Check):
    """A metric that waits for the end of an experiment that has none."""

    def warnings(self, log: Log) -> Iterator[str]:
        plan = log.plan
        waiting = {name for name, measurement in plan.measurements.items() if measurement.wait.to_end}
        if log.complete or not waiting:
            return
        names = (name for name in log.experiments if plan.end_of(name) == FOREVER)
        if endless := [name for name in names if not waiting.isdisjoint(plan.metrics_of(name))]:
            yield (
                'A metric\'s `conversion_window` is "end", and the plan gives no `end` for '
                f"{listing(endless, 3)}, so every visitor stays pending. Set `end` under [experiments.NAME], "
                "or give --complete once the log is whole."
            )
