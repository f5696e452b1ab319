"""The latest results in plain words, shared by the terminal table and the report."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pyarrow as pa

from ...stats.thresholds import SPLIT_THRESHOLD as SPLIT_THRESHOLD
from ...transforms.errors import listing
from ...transforms.plan import Plan
from ...transforms.tables.results import upgraded
from . import checks
from .checks import Checks, Doubt
from .early import early_rows, harm_sentence
from .methods import Saving
from .numerals import count, joined, moment, percent, share
from .outlook import about_first_count
from .records import COMPARISON_COLUMNS, Comparison, EarlyRow, Row
from .splits import split_sentence, split_warnings

# What needs attention comes first.
VERDICTS = ("check_split", "check_drift", "worse", "mixed", "better", "negligible", "safe", "undecided")

_MOST_SENTENCES = 4
_ROLES = ("goal", "guardrail", "monitor")
_UNTESTED = {
    "no_control": "Nothing can be tested: the control has no counted visitors.",
    "collecting": "There are too few visitors to test.",
    "no_variance": "Nothing can be tested: the metrics show no variance.",
}


@dataclass(frozen=True)
class Finding:
    """What the latest results say of one experiment.

    Attributes:
        rows: The latest row of each comparison, goals first, each with its metric's `role`.
        tallies: The experiment's entry in summary.json.
        expected: The metrics that every variant should have a row for.
        early: The early look's rows, in the same order as `rows`.
    """

    name: str
    plan: Plan
    rows: list[Comparison]
    tallies: dict[str, Any]
    expected: tuple[str, ...] = ()
    early: list[EarlyRow] = field(default_factory=list)

    @property
    def control(self) -> str:
        return self.plan.control_of(self.name)

    @cached_property
    def harm(self) -> bool:
        """Whether the early look shows that some variant does harm. It does not touch the verdict."""
        return any(row.harm for row in self.early)

    def about_harm(self) -> str:
        """`harm` in words, with the figures so far; or nothing."""
        return harm_sentence(self.early, self.control)

    @cached_property
    def doubts(self) -> list[Doubt]:
        return checks.doubts(self.tallies)

    @cached_property
    def checks(self) -> Checks:
        return checks.checks(self.tallies)

    @property
    def first_counted(self) -> str | None:
        """When its first visitors will be counted, if that is still to come."""
        return self.tallies.get("first_counted")

    @property
    def expected_end(self) -> str | None:
        """When it will reach its planned size at the last week's pace, if that is still to come."""
        return self.tallies.get("expected_end")

    def saving(self, row: Comparison) -> Saving | None:
        """What covariates have saved the comparison, if it has any and they leave some variance."""
        removed = self.tallies.get("variance_removed", {}).get(row["metric"], {}).get(row["variant"])
        if removed is None or removed >= 1:
            return None
        return Saving(row["metric"], row["variant"], removed, row["n_control"] + row["n_variant"])

    @property
    def savings(self) -> list[Saving]:
        return list(filter(None, map(self.saving, self.rows)))

    @cached_property
    def verdict(self) -> str:
        """One of `VERDICTS`."""
        # Monitors are not corrected for their number, so they never decide.
        found = {row["decision"] for row in self.rows if row["role"] != "monitor"}
        if any(row["decision"] == "check_split" for row in self.rows):
            return "check_split"
        if "check_drift" in found:
            return "check_drift"
        if _having(self.rows, "better", "goal"):
            return "mixed" if "worse" in found else "better"
        if "worse" in found:
            return "worse"
        # The last two verdicts speak for every goal, or every guardrail, so none may lack its data.
        if goals := {row["decision"] for row in self.rows if row["role"] == "goal"}:
            return "negligible" if goals == {"negligible"} and self._has_every("goal") else "undecided"
        safe = found and found <= {"safe", "better"} and self._has_every("goal", "guardrail")
        return "safe" if safe else "undecided"

    def _has_every(self, *roles: str) -> bool:
        absent = (metric for rows in by_variant(self.rows).values() for metric in self._absent(rows))
        return not any(self.plan.metrics[metric].role in roles for metric in absent)

    def _absent(self, rows: list[Comparison]) -> list[str]:
        present = {row["metric"] for row in rows}
        return [metric for metric in self.expected if metric not in present]

    @cached_property
    def progress(self) -> float | None:
        """The share of the planned size that the slowest goal has reached; None if no size is planned."""
        if not self.plan.planned_of(self.name):
            return None
        rows = [row for row in self.rows if row["role"] == "goal"] or self.rows
        return min((row["progress"] or 0 for row in rows), default=0)

    def about_progress(self) -> str:
        """`progress` and `expected_end` in words, or nothing."""
        if self.progress is None:
            return ""
        # Rounded down, so that 100% means reached.
        reached = f"{math.floor(round(100 * self.progress, 6)):,}%"
        planned = f"{reached} of the planned {self.plan.planned_of(self.name):,} visitors per arm"
        if self.progress >= 1:
            return f"Size reached: {planned}."
        if not self.expected_end:
            return f"At {planned}."
        return f"At {planned}. At the last week's pace, it will be reached by {moment(self.expected_end)}."

    def sentence(self) -> str:
        """The verdict in plain words, with the variants and metrics behind it."""
        if self.verdict == "check_split":
            return split_sentence(self.rows)
        if not self.rows:
            return self._before_any_count()
        statuses = {row["status"] for row in self.rows}
        if "ok" not in statuses and all(row["decision"] == "undecided" for row in self.rows):
            return next(words for status, words in _UNTESTED.items() if status in statuses)
        variants = sorted(by_variant(self.rows).items(), key=lambda item: not _decided(item[1]))
        said = [self._about(variant, rows) for variant, rows in variants[:_MOST_SENTENCES]]
        if rest := variants[_MOST_SENTENCES:]:
            said.append(f"See the rows for {count(len(rest), 'more variant')}.")
        return " ".join(said)

    def _before_any_count(self) -> str:
        nothing = "There is no verdict yet." if self.early else "There is nothing to compare yet."
        if not (self.early or self.first_counted or self.tallies.get("pending")):
            return nothing
        return f"{nothing} {about_first_count(self.plan, self.name, self.first_counted, self.early)}".rstrip()

    def _about(self, variant: str, rows: list[Comparison]) -> str:
        clauses = [
            f"{word} than {self.control!r} on {_with_lifts(found)}"
            for word, roles in [("better", ["goal"]), ("worse", ["goal", "guardrail"])]
            if (found := _having(rows, word, *roles))
        ]
        said = [f"{variant!r} is {', but '.join(clauses)}."] if clauses else []
        if drifted := _having(rows, "check_drift", "goal", "guardrail"):
            said.append(
                f"For {variant!r}, the latest look does not bear out the verdict on {_names(drifted)}."
            )
        if negligible := _having(rows, "negligible", "goal"):
            within = joined(f"{row['metric']!r} (within {self._margin(row)})" for row in negligible)
            subject = "It" if clauses else repr(variant)
            said.append(f"{subject} differs negligibly from {self.control!r} on {within}.")
            if not clauses and (open_goals := _having(rows, "undecided", "goal")):
                said.append(f"It is undecided on {_names(open_goals)}.")
        if not said:
            goals = any(row["role"] == "goal" for row in rows)
            said.append(
                f"{variant!r} shows no clear difference from {self.control!r} on any goal."
                if goals
                else f"{variant!r} has no goal to be judged on."
            )
        if unproven := _having(rows, "undecided", "guardrail"):
            said.append(f"It is not yet shown to be safe on {_names(unproven)}.")
        if safe := _having(rows, "safe", "guardrail") + _having(rows, "better", "guardrail"):
            said.append(f"It is safe on {_names(safe)}.")
        pending = [row.metric for row in self.early if row.variant == variant]
        if waiting := [metric for metric in self._absent(rows) if metric in pending]:
            said.append(f"Its visitors are all still pending on {listing(waiting, 5)}.")
        if absent := [metric for metric in self._absent(rows) if metric not in pending]:
            said.append(f"It has no data on {listing(absent, 5)}.")
        return " ".join(said)

    def _margin(self, row: Comparison) -> str:
        return share(self.plan.metrics[row["metric"]].margin or 0)

    def warnings(self) -> Iterator[str]:
        """A sentence for each health check that the experiment fails."""
        yield from split_warnings(self.plan, self.name, self.rows, self.tallies)
        if drifted := [row for row in self.rows if row["drift"]]:
            yield f"The effect on {_names(drifted)} has drifted out of its running interval."
        if harmed := _having(self.rows, "worse", "monitor"):
            yield f"Monitors that look worse, without a correction for their number: {_names(harmed)}."
        if crossovers := self.tallies.get("crossovers"):
            yield f"{count(crossovers, 'crossover')} to another arm; each visitor counts in their first arm."
        if ambiguous := self.tallies.get("ambiguous"):
            yield f"{count(ambiguous, 'visitor')} left out, for meeting two arms at the same first instant."


def findings(latest: pa.Table, summary: dict[str, Any], early: pa.Table | None = None) -> list[Finding]:
    """Every experiment, in the order of `VERDICTS` and then of names.

    Args:
        latest: The last result row of each comparison.
        summary: What summary.json holds.
        early: The early look's rows. In a live run, they can be the first to know of an experiment.
    """
    plan = Plan.model_validate(summary["plan"])
    place = metric_places(plan)

    def order(row: Comparison) -> tuple[int, str]:
        return place[row["metric"]], row["variant"]

    rows: dict[str, list[Comparison]] = {name: [] for name in summary["experiments"]}
    for row in sorted(upgraded(latest).select(COMPARISON_COLUMNS).to_pylist(), key=order):
        row["role"] = plan.metrics[row["metric"]].role
        rows.setdefault(row["experiment"], []).append(row)
    so_far = defaultdict(list)
    for look in sorted(early_rows(early, plan), key=lambda look: (place[look.metric], look.variant)):
        so_far[look.experiment].append(look)
        rows.setdefault(look.experiment, [])
    tallies = summary["experiments"]
    found = [
        Finding(name, plan, rows[name], tallies.get(name, {}), plan.metrics_of(name), so_far[name])
        for name in rows
    ]
    return sorted(found, key=lambda finding: (VERDICTS.index(finding.verdict), finding.name))


def harm_first(found: list[Finding]) -> list[Finding]:
    """Those with harm lead, and of them those whose verdict does not show it yet."""
    return sorted(found, key=lambda it: (not it.harm, it.harm and it.verdict in ("worse", "mixed")))


def metric_places(plan: Plan) -> dict[str, int]:
    """Where each metric is listed: goals, guardrails, then monitors, each in the plan's order."""
    ordered = sorted(plan.metrics, key=lambda name: _ROLES.index(plan.metrics[name].role))
    return {name: place for place, name in enumerate(ordered)}


def within(found: list[Finding], room: int) -> Iterator[tuple[Finding, list[Comparison]]]:
    """The first experiments, each with the rows to show, until `room` rows are used up."""
    for finding in found:
        if room <= 0:
            return
        rows = finding.rows
        if len(rows) > room:
            rows = sorted(rows, key=lambda row: row["decision"] == "undecided")[:room]
        room -= max(len(rows), 1)
        yield finding, rows


def by_variant(rows: list[Comparison]) -> dict[str, list[Comparison]]:
    """Each variant's rows, in order of name."""
    variants = defaultdict(list)
    for row in rows:
        variants[row["variant"]].append(row)
    return dict(sorted(variants.items()))


def outcome(row: Row) -> str:
    """The row's decision, or why it has none."""
    return row["status"] if row["decision"] == "undecided" and row["status"] != "ok" else row["decision"]


def verdict_counts(found: list[Finding]) -> dict[str, int]:
    """How many experiments have each verdict."""
    return Counter(sorted((finding.verdict for finding in found), key=VERDICTS.index))


def _having(rows: list[Comparison], decision: str, *roles: str) -> list[Comparison]:
    return [row for row in rows if row["decision"] == decision and row["role"] in roles]


def _decided(rows: list[Comparison]) -> bool:
    return any(row["decision"] not in ("undecided", "safe") and row["role"] != "monitor" for row in rows)


def _names(rows: list[Comparison]) -> str:
    return listing(dict.fromkeys(row["metric"] for row in rows), 5)


def _with_lifts(rows: list[Comparison]) -> str:
    return joined(
        repr(row["metric"]) + ("" if row["lift"] is None else f" ({percent(row['lift'])})") for row in rows
    )
