"""The rules that hold between a plan's sections. Each raises a ValueError that names the key."""

from itertools import pairwise
from typing import TYPE_CHECKING

from ..errors import listing, suggestion
from ..keys.fields import TO_THE_END
from ..tables import instants
from .combinations import check_combinations
from .measurements import MOST_PERIODS

if TYPE_CHECKING:
    from .whole import Plan


def check_consistency(plan: "Plan") -> None:
    if plan.window_length < instants.SECOND or plan.window_length % 1000:
        raise ValueError('window: use whole milliseconds and at least "1s"')
    if plan.input.cumulative and not plan.summaries:
        raise ValueError('input.cumulative: this needs shape = "summaries"')
    if plan.input.cumulative and plan.split:
        raise ValueError(
            "split: cumulative summaries cannot use a split that changes; give each window's own rows"
        )
    if plan.planned_visitors and plan.correction == "ebh":
        raise ValueError('planned_visitors: this cannot be used with correction = "ebh"; use "bh" or "by"')
    needs_events = {
        "input.assignments": plan.input.assignments,
        "input.exposure": plan.input.exposure,
        "input.once_per": plan.input.once_per,
        "columns.alias": plan.columns.alias,
        "columns.cluster": plan.columns.cluster,
        "adjust": plan.adjust,
        "interactions": plan.interactions,
        "segments": plan.segment_columns,
    }
    for key, value in needs_events.items():
        if value and plan.summaries:
            raise ValueError(f'{key}: this needs shape = "events"')
    for name in plan.metrics:
        _check_metric(plan, name)
    _check_ids(plan)
    for name in plan.experiments:
        _check_experiment(plan, name)
        _check_split(plan, name)
    check_combinations(plan)


def _check_ids(plan: "Plan") -> None:
    if plan.input.merge_logins and not plan.columns.alias:
        raise ValueError("input.merge_logins: name the id that a login gives, as `alias` under [columns]")
    if plan.input.merge_logins and plan.input.assignments:
        raise ValueError("input.merge_logins: this needs exposures in the log, not `assignments`; remove one")
    for event in plan.input.once_per:
        if event not in plan.measured_events:
            hint = suggestion(event, plan.measured_events) or " Remove it."
            raise ValueError(f"input.once_per: no metric reads the event {event!r}.{hint}")


def _check_metric(plan: "Plan", name: str) -> None:
    metric = plan.metrics[name]
    for part in metric.kind.parts:
        if isinstance(part, str) and part not in plan.metrics:
            raise ValueError(f"metrics.{name}: {_no_metric(plan, part)}")
    if (metric.horizon or plan.horizon) and len(metric.prior_sd or plan.prior_sd) != 1:
        raise ValueError(f"metrics.{name}: `horizon` needs a single `prior_sd`, such as prior_sd = 0.02")
    if plan.summaries:
        if metric.kind.parts or metric.cuped or metric.covariate or metric.cap is not None:
            raise ValueError(f"metrics.{name}: ratios, CUPED and caps need events, not summaries")
        if metric.events or metric.column or metric.conversion_window:
            raise ValueError(f"metrics.{name}: summaries have no `event`, `column` or `conversion_window`")
        if not metric.kind.from_summaries:
            raise ValueError(f'metrics.{name}: type = "{metric.type}" needs events, not summaries')
        if metric.value or metric.where or metric.after or metric.start:
            raise ValueError(f"metrics.{name}: `value`, `where`, `after` and `start` need events")
        if metric.at_least is not None or metric.by_age:
            raise ValueError(f"metrics.{name}: `at_least` and `by_age` need events, not summaries")
        return
    for part in plan.parts(name):
        if metric.kind.parts and (part.kind.parts or part.kind.buckets):
            what = part.kind.buckets.description if part.kind.buckets else "a ratio"
            raise ValueError(f"metrics.{name}: a part cannot be or have {what}; name a plain metric")
        if not (part.events or part.column):
            raise ValueError(f'metrics.{name}: say what to measure, with event = "..." or column = "..."')
    _check_times(plan, name)


def _check_times(plan: "Plan", name: str) -> None:
    metric, parts = plan.metrics[name], [part for part in plan.parts(name) if part.events]
    if not parts and (metric.cuped or metric.by_age):
        raise ValueError(f"metrics.{name}: `cuped` and `by_age` need an event metric; remove that key")
    for part in parts:
        after, window = instants.duration(part.after or "0s"), part.conversion_window or "0s"
        periods = {"cuped": metric.cuped, "[adjust] history": plan.adjust and plan.adjust.history}
        for key, period in periods.items():
            if period and after < 0 and instants.duration(period) <= -after:
                raise ValueError(f"metrics.{name}: `after` reaches back over all of `{key}`; lengthen that")
        if window == TO_THE_END:
            if metric.by_age or part.kind.measures_time:
                what = "`by_age`" if metric.by_age else f'type = "{part.type}"'
                raise ValueError(
                    f'metrics.{name}: {what} needs a `conversion_window` such as "7d", not "end"'
                )
        elif after > instants.duration(window):
            raise ValueError(
                f"metrics.{name}: `after` lies beyond the `conversion_window` of {window}. "
                "Both count from the exposure, so lengthen that"
            )
        elif metric.by_age and not 0 < instants.duration(window) <= MOST_PERIODS * instants.duration(
            metric.by_age
        ):
            raise ValueError(
                f"metrics.{name}: `by_age` must cut the `conversion_window` of {window} into at most "
                f"{MOST_PERIODS} periods; lengthen it"
            )


def _check_experiment(plan: "Plan", name: str) -> None:
    experiment = plan.experiment(name)
    for metric in plan.metrics_of(name):
        if metric not in plan.metrics:
            raise ValueError(f"experiments.{name}: {_no_metric(plan, metric)}")
    if name in (experiment.interactions or ()):
        raise ValueError(f"experiments.{name}: `interactions` names the experiment itself; name another")
    start, end = plan.span(name)
    if start >= end:
        raise ValueError(f"experiments.{name}: `end` must be after `start`")
    if plan.summaries and (experiment.variant or experiment.exposure):
        raise ValueError(f'experiments.{name}: `variant` and `exposure` need shape = "events"')
    if experiment.planned_visitors and plan.correction == "ebh":
        raise ValueError(
            f'experiments.{name}: `planned_visitors` cannot be used with correction = "ebh"; use "bh" or "by"'
        )


def _check_split(plan: "Plan", name: str) -> None:
    split, control = plan.experiment(name).split, plan.control_of(name)
    if split and not isinstance(split, dict) and plan.input.cumulative:
        raise ValueError(
            f"experiments.{name}: cumulative summaries cannot use a `split` that changes; "
            "give each window's own rows"
        )
    if split is None or isinstance(split, str):
        return
    arms = split if isinstance(split, dict) else {arm for phase in split for arm in phase.shares}
    if control not in arms:
        raise ValueError(
            f"experiments.{name}: `split` lacks the control {control!r}; add it or set `control`"
        )
    starts = [] if isinstance(split, dict) else [plan.instant(phase.start) for phase in split]
    if any(later <= earlier for earlier, later in pairwise(starts)):
        raise ValueError(f"experiments.{name}: put the phases of `split` in order of `from`")


def _no_metric(plan: "Plan", name: str) -> str:
    hint = suggestion(name, plan.metrics) or f" The metrics are {listing(plan.metrics)}."
    return f"no metric is named {name!r}.{hint}"
