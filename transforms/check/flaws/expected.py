"""Checks for what the plan expects and the log lacks. They go by the tallies that the summary shows."""

from collections import defaultdict
from collections.abc import Iterator

from ...errors import listing
from ...tables.instants import iso
from ..filters import label
from ..roles import filters, required
from .base import Check, Log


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
    def warnings(self, log: Log) -> Iterator[str]:
        for name, key in required(log.plan).items():
            if log.tally["rows"]["read"] and not log.tally["filled"][name]:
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
        for name in sorted(log.plan.experiments.keys() - set(seen)):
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
        at_once = {metric for metric in plan.metrics if not plan.delay(metric)}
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
