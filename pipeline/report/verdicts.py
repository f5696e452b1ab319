"""The verdicts as JSON, for scripts. docs/report.md describes each key."""

import json
from collections import defaultdict
from typing import Any

import pyarrow as pa

from ...transforms.plan import Plan
from . import findings, notes
from .ages import Ages, by_age, novelties, without_ages
from .findings import Finding
from .records import Level
from .segments import breakdowns

FORMAT_VERSION = 1

_OF_RUN = ("until", "complete", "live", "pending")


def as_json(
    summary: dict[str, Any], latest: pa.Table, segments: pa.Table | None, early: pa.Table | None = None
) -> str:
    """Every experiment with its verdict and comparisons, in ASCII, so that no name can act on a terminal.

    The arguments are the fields of `Published`.
    """
    found = findings.findings(latest, summary, early)
    plan, names = Plan.model_validate(summary["plan"]), [finding.name for finding in found]
    levels, ages = without_ages(segments, plan), by_age(segments, plan)
    differing = defaultdict(list)
    for name, some in breakdowns(levels, plan, names, len(levels), len(levels)).items():
        differing[name] = [row for breakdown in some for row in breakdown.rows if row["differs"]]
    document = {
        "format_version": FORMAT_VERSION,
        **{key: summary.get(key) for key in _OF_RUN},
        "provisional": any(row["provisional"] for finding in found for row in finding.rows),
        "experiments": [
            _experiment(finding, differing[finding.name], ages.get(finding.name, [])) for finding in found
        ],
        "outcomes": summary.get("outcomes", {}),
        "warnings": list(notes.run_warnings(summary)),
    }
    return json.dumps(document, allow_nan=False)


def _experiment(finding: Finding, differing: list[Level], ages: list[Ages]) -> dict[str, object]:
    return {
        "name": finding.name,
        "harm": finding.harm,
        "doubts": [doubt._asdict() for doubt in finding.doubts],
        "verdict": finding.verdict,
        "sentence": finding.sentence(),
        "control": finding.control,
        "progress": finding.progress,
        "first_counted": finding.first_counted,
        "expected_end": finding.expected_end,
        "warnings": list(finding.warnings()),
        "novelty": novelties(finding, ages),
        "comparisons": finding.rows,
        "early": [row._asdict() for row in finding.early],
        "differing_levels": differing,
    }
