"""summary.json: the tallies, and the warnings."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, TypedDict

import pyarrow as pa

from ...transforms.attribute.forecast import forecast
from ...transforms.check import flaws
from ...transforms.check.roles import Present
from ...transforms.check.span import AHEAD_REASON, Span
from ...transforms.plan import Plan
from ...transforms.tables import instants
from ...transforms.tables.results import FORMAT_VERSION
from ...transforms.tables.tally import Tally
from .splits import SplitFacts, SplitTests, split_facts

_BY_EXPERIMENT = ("pending", "crossovers", "ambiguous")


class Checks(TypedDict):
    """The kinds of check that an experiment passed and failed, and the reason for each that was not made."""

    passed: list[str]
    failed: list[str]
    not_made: dict[str, str]


class ExperimentFacts(SplitFacts):
    pending: int
    crossovers: int
    ambiguous: int
    doubts: list[dict[str, str]]
    checks: Checks
    first_counted: str | None
    expected_end: str | None
    variance_removed: dict[str, dict[str, float]]  # by metric and variant


def summarise(
    plan: Plan,
    present: Present,
    tally: Tally,
    through: int,
    *,
    live: bool,
    span: Span | None = None,
    latest: pa.Table | None = None,
    notes: Iterable[str] = (),
) -> dict[str, Any]:
    """`latest` has each comparison's last row, and `notes` are further warnings."""
    rows, ahead, span = tally["rows"], tally["ahead"]["rows"], span or Span()
    reasons = tally["reasons"] + Counter({AHEAD_REASON: ahead})
    unused = {"rows_rejected": rows["rejected"] + ahead, "rows_late": rows["late"]}
    unused |= {"rows_ignored": rows["ignored"], "duplicates": rows["duplicates"]}
    complete = through == instants.FOREVER
    log = flaws.Log(plan, tally, present, span, complete, latest, is_counted=through > instants.BEGINNING)
    splits = SplitTests(log)
    return {
        "format_version": FORMAT_VERSION,
        "rows_read": rows["read"],
        "rows_used": rows["read"] - sum(unused.values()),
        **unused,
        **{name: tally[name].total() for name in _BY_EXPERIMENT},
        "complete": complete,
        "live": live,
        "until": instants.iso(through - 1),
        "latest": instants.iso(span.end()[0]),
        "experiments": {name: _experiment(log, splits, name, through) for name in log.experiments},
        "rejected_reasons": dict(reasons.most_common()),
        "rejected_examples": {reason: cell for reason in reasons if (cell := tally.example(reason))},
        "events": dict(sorted(tally["events"].items())),
        "outcomes": {
            event: {"seen": tally["seen"][event], "credited": tally["credited"][event]}
            for event in plan.measured_events
        },
        "warnings": [*notes, *flaws.warnings(log), *sorted(tally["warnings"])],
        "plan": plan.model_dump(mode="json", exclude_unset=True),
    }


def _experiment(log: flaws.Log, splits: SplitTests, name: str, through: int) -> ExperimentFacts:
    doubts = flaws.findings(log, name)
    findings = splits.findings(name) | doubts
    ahead = forecast(log.plan, log.tally, name, through)
    return {
        **split_facts(log.plan, log.tally, name),
        "pending": log.tally["pending"][name],
        "crossovers": log.tally["crossovers"][name],
        "ambiguous": log.tally["ambiguous"][name],
        "first_counted": None if ahead.first_counted is None else instants.iso(ahead.first_counted),
        "expected_end": None if ahead.expected_end is None else instants.iso(ahead.expected_end),
        "variance_removed": next(iter(log.tally.noted("variance_removed", name)), {}),
        "doubts": [doubt._asdict() for doubt in flaws.doubts(doubts)],
        "checks": {
            "passed": [kind for kind, found in findings.items() if found.status == "passed"],
            "failed": [kind for kind, found in findings.items() if found.status == "failed"],
            "not_made": {kind: found.text for kind, found in findings.items() if found.status == "not_made"},
        },
    }
