"""Whether a run may carry on from saved state under its plan.

The state is compared with the plans that it was made with, key by key. Any difference counts, unless it
is listed here as one that cannot reach what has been saved. So a new key is safe without a word here.

- If the plans differ in what bears on the closed windows, the run is refused.
- If they differ in what stage 1 makes of the rows that still wait, all the input is read again.
"""

import json
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from ...transforms.errors import UserError
from ...transforms.plan import Metric, Plan
from ...transforms.tables.columns import Names, numbers
from ...transforms.tables.instants import FOREVER, iso
from ...transforms.tables.tally import Tally
from ..readers.learned import Learned
from ..readers.rules import overrides_for
from .checkpoint import Checkpoint
from .checksums import AFRESH
from .ledger import Entry, Ledger
from .manifest import EarlierPlan, Json, Saved

# Keys that decide when a run closes a window or gives up, and change no row.
_OPERATIONAL = {"lateness", "input.max_rejected"}
# Keys for reading files, which a new file may need. They are held against the files that were read.
_FOR_FILES = {"input.date_order", "input.decimal", "input.encoding", "input.files"}
# Top-level keys that are compared where they apply: in each experiment that has visitors.
_INHERITED = {"planned_visitors", "split", "segments"}
# Top-level keys under which a new metric leaves the other metrics alone.
_LEAVE_METRICS_APART = {
    *("metrics", "experiments", "input", "columns", "alpha", "window", "conversion_window", "lateness"),
    *("correction", "prior_sd", "horizon", "min_visitors", "control", "name", *_INHERITED),
}
# Keys of an experiment and of a metric that stage 1 does not read, and that need nothing of earlier windows.
_LATER_EXPERIMENT_KEYS = {"control", "family", "metrics", "start", "end", "split", "planned_visitors"}
_LATER_METRIC_KEYS = {
    *("numerator", "denominator", "after", "conversion_window", "start", "prior_sd", "horizon", "cap"),
    *("direction", "role", "margin", "cuped", "adjust", "at_least", "otherwise", "quantile"),
}
# Keys that stage 1 reads, and that need nothing of the rows before the experiment's or metric's `start`.
_ROW_EXPERIMENT_KEYS = {"variant", "exposure", "segments"}
_ROW_METRIC_KEYS = {"type", "value", "where", "column", "covariate", "of"}


class _Waiting(NamedTuple):
    """The rows that stage 1 has checked and that are not counted yet."""

    until: int  # the time of the newest row read, whether or not it was kept
    experiments: set[str]


class _Need(NamedTuple):
    """What a metric has stage 1 take from the rows of an `event`, or with None from the exposures."""

    event: str | None
    keys: str


def carried_on(checkpoint: Checkpoint, plan: Plan) -> Saved | None:
    """The state as `plan` carries it on, or None if the input must be read again.

    Raises UserError for a plan that would have given other rows for the closed windows.
    """
    saved = checkpoint.start
    earlier = [each for each in saved.earlier_plans if each.until >= saved.closed or plan.input.assignments]
    old = Plan.model_validate(saved.summary["plan"])
    if _given(old) == _given(plan):
        return replace(saved, earlier_plans=earlier)
    if not saved.summary["experiments"] and not saved.summary["rows_used"]:
        return None
    check_past(saved, old, plan)
    _check_files(saved, old, plan, Ledger.saved_in(checkpoint.folder, saved).entries.values())
    waiting = _waiting(checkpoint)
    earlier.append(EarlierPlan(saved.summary["plan"], waiting.until))
    suits = (
        _suits(Plan.model_validate(each.keys), plan, waiting._replace(until=each.until)) for each in earlier
    )
    looks_back = (_reach(plan, name) < saved.closed for name in plan.metrics.keys() - old.metrics.keys())
    if any(looks_back) or not all(suits) or not _reads_alike(saved, old, plan):
        return None
    return replace(saved, earlier_plans=earlier)


def check_past(saved: Saved, old: Plan, plan: Plan) -> None:
    """Raises UserError if `plan` would have given other rows than `old` for the closed windows."""
    added = plan.metrics.keys() - old.metrics.keys()
    shared = sorted(plan.model_dump(exclude_defaults=True).keys() - _LEAVE_METRICS_APART)
    for name in sorted(added):
        news = f"The plan's 'metrics' has changed: {name!r} is new, which would alter past results"
        if shared:
            raise UserError(f"{news} under {shared[0]!r}. Take it out, {AFRESH}.")
        if plan.start_of(name) < saved.closed:
            raise UserError(f"{news}. Give it a `start` of {iso(saved.closed)} or later, {AFRESH}.")
    seen = {*saved.summary["experiments"], *saved.tally.get("ambiguous", ())}
    before = _past(old, seen, old.experiments.keys(), added, saved.closed)
    after = _past(plan, seen, old.experiments.keys(), added, saved.closed)
    # An experiment's own `variant` changes the roles under "columns" too, and is the better key to name.
    for key in sorted(before | after, key=lambda key: key == "columns"):
        if before.get(key) != after.get(key):
            raise _changed(key)


def _changed(key: str) -> UserError:
    return UserError(
        f"The plan's {key!r} has changed, which would alter past results. Put it back, {AFRESH}."
    )


def _given(plan: Plan) -> Json:
    """The keys as they were written. Whether a column is named or left to its default can matter."""
    return plan.model_dump(mode="json", exclude_unset=True)


def _past(plan: Plan, seen: set[str], declared: Iterable[str], added: set[str], closed: int) -> Json:
    """All of the plan that bears on the windows up to `closed`, by dotted key.

    The experiments that were `seen` have visitors, and those that were `declared` may have had rows left out.
    """
    keys = plan.model_dump(mode="json", exclude={"experiments", *_INHERITED})
    for section in ("input", "columns"):
        keys |= {f"{section}.{key}": value for key, value in keys.pop(section).items()}
    keys = {key: value for key, value in keys.items() if key not in _OPERATIONAL | _FOR_FILES}
    keys["metrics"] = {name: metric for name, metric in keys["metrics"].items() if name not in added}
    for name in sorted({*seen, *declared, *plan.experiments}):
        own = _past_of_experiment(plan, name, added, closed)
        if name not in seen:
            # Only the keys that can have kept visitors out, or that would bring some in.
            keeps_out = ["start", "end", "exposure"] if name in declared else []
            own = {key: own[key] for key in ["variant", *keeps_out]} if own["start"] < closed else {}
        keys |= {f"experiments.{name}.{key}": value for key, value in own.items()}
    # A default counts for less than the same value written out.
    return keys | {"columns": plan.roles(), "name": (plan.name, "name" in plan.model_fields_set)}


def _past_of_experiment(plan: Plan, name: str, added: set[str], closed: int) -> Json:
    start, end = plan.span(name)
    # An `end` right at `closed` has had its effect if it counts visitors, or leaves none pending.
    waits = [plan.measurements[metric].wait for metric in plan.metrics.keys() - added]
    acts_at_once = any(wait.to_end for wait in waits) or not any(map(plan.delay, plan.metrics.keys() - added))
    return plan.experiment(name).model_dump(mode="json") | {
        "start": min(start, closed),
        "end": min(end, closed + acts_at_once),
        "split": _split_so_far(plan, name, closed),
        "control": plan.control_of(name),
        "metrics": set(plan.metrics_of(name)) - added,
        "planned_visitors": plan.planned_of(name),
        "segments": plan.segments_of(name),
    }


def _split_so_far(plan: Plan, experiment: str, closed: int) -> Any:
    """The split, without the phases that are still to come."""
    split = plan.split_of(experiment)
    if not isinstance(split, tuple):
        return split
    phases = [(plan.instant(phase.start), phase.shares) for phase in split]
    return phases[:1] + [(start, shares) for start, shares in phases[1:] if start < closed]


def _check_files(saved: Saved, old: Plan, plan: Plan, read: Collection[Entry]) -> None:
    """Raises UserError if `plan` would read the earlier files differently."""
    if not read and old.input.files != plan.input.files:  # the entries apply to tables, which have no ledger
        raise _changed("input.files")
    for entry in read if old.input.files != plan.input.files else ():
        rules = [overrides_for(entry.place, each).rule for each in (old, plan)]
        before, after = (rule and rule.model_dump(exclude={"match"}, exclude_defaults=True) for rule in rules)
        if (before or None) != (after or None):
            raise _changed("input.files")
    decided = Learned.of(saved.position.get("learned")).decided()
    for key in ("date_order", "decimal"):
        used = getattr(old.input, key) or decided.get(key)
        if used and getattr(plan.input, key) not in (used, None):
            raise _changed(f"input.{key}")


def _reads_alike(saved: Saved, old: Plan, plan: Plan) -> bool:
    """Whether it is certain that the earlier files' cells mean the same under `plan`."""
    if old.input.encoding != plan.input.encoding:
        return False
    clues = Learned.of(saved.position.get("learned")).clues
    misread = {(clue.key, clue.value) for clue in clues if not clue.proves}
    # Formats 1 and 2 kept no clues, so any rejected row may have been misread.
    is_unknown = "learned" not in saved.position and saved.summary["rows_rejected"]
    for key in ("date_order", "decimal"):
        before, after = getattr(old.input, key), getattr(plan.input, key)
        if before != after and (before or is_unknown or (key, after) in misread):
            return False
    return True


def _waiting(checkpoint: Checkpoint) -> _Waiting:
    saved = checkpoint.start
    newest = Tally(saved.tally).newest_time()
    until = saved.latest if newest is None else newest
    experiments = set()
    for head, *_ in saved.kept.values():
        state = checkpoint.open("", head)
        for rows in (state[name] for name in ("waiting", "assigned") if len(state.get(name, ()))):
            until = max(until, int(numbers(rows, "time").max()))
            experiments.update(Names.of(rows, "experiment").counts())
    return _Waiting(until, experiments)


def _suits(old: Plan, plan: Plan, waiting: _Waiting) -> bool:
    """Whether the rows that stage 1 made under `old` hold all that `plan` needs of them."""
    met = {need for name in old.metrics for need in _needs(old, name)}
    for name in plan.metrics.keys() - old.metrics.keys():
        if any(_keys_for_stage_1(part).keys() - _ROW_METRIC_KEYS for part in _with_parts(plan, name)):
            return False  # such a key may need any earlier row
        for need in set(_needs(plan, name)) - met:
            # An assignment has no time, and waits for as long as its visitor stays away.
            until = FOREVER if plan.input.assignments and need.event is None else waiting.until
            if _reach(plan, name) <= until:
                return False
    for name in {*waiting.experiments, *old.experiments, *plan.experiments}:
        before, after = _read_by_stage_1(old, name), _read_by_stage_1(plan, name)
        if before == after:
            continue
        if (before.keys() | after.keys()) - _ROW_EXPERIMENT_KEYS:
            return False  # such a key may need any earlier row
        # Without these, every row of the experiment is among those that wait.
        may_lack_rows = "variant" in before | after or "exposure" in before
        has_begun = plan.input.assignments or plan.span(name)[0] <= waiting.until
        if has_begun and (may_lack_rows or name in waiting.experiments):
            return False
    return True


def _read_by_stage_1(plan: Plan, experiment: str) -> Json:
    keys = plan.experiment(experiment).model_dump(exclude=_LATER_EXPERIMENT_KEYS, exclude_defaults=True)
    keys["segments"] = set(plan.segments_of(experiment))
    return {key: value for key, value in keys.items() if value}


def _with_parts(plan: Plan, metric: str) -> list[Metric]:
    return [plan.metrics[metric], *plan.parts(metric)]


def _needs(plan: Plan, metric: str) -> Iterator[_Need]:
    for part in _with_parts(plan, metric):
        if keys := _keys_for_stage_1(part):
            text = json.dumps(keys, sort_keys=True)
            yield from (_Need(event, text) for event in part.events)
            if not part.events or part.covariate:
                yield _Need(None, text)


def _keys_for_stage_1(part: Metric) -> Json:
    unread = {"event", "steps", "minus", *_LATER_METRIC_KEYS}
    keys = part.model_dump(mode="json", exclude=unread, exclude_defaults=True)
    # Stage 1 reads an event's name under any plan.
    return {} if keys.keys() == {"type"} and not part.kind.reads else keys


def _reach(plan: Plan, metric: str) -> int:
    """The earliest time from which the metric reads events."""
    return plan.start_of(metric) - plan.look_back(metric)
