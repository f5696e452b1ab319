"""Stage 1 of a backfill without the job around it, which is much quicker than a run."""

import tomllib
from typing import NamedTuple

import pandas as pd

from peekproof.pipeline.plan import parse_plan
from peekproof.pipeline.readers import parts
from peekproof.pipeline.readers.surveying import survey

SMALL = '[metrics.y]\ntype = "mean"\ncolumn = "y"\n'


class Read(NamedTuple):
    rows: pd.DataFrame
    rejected: list[dict]
    parts: int


def plan_of(text):
    return parse_plan(tomllib.loads(text))


def read(source, plan, skipped=None):
    """`source` is a path, or a list of Files."""
    plan = plan_of(plan)
    files = source if isinstance(source, list) else parts.list_inputs([str(source)], plan, skipped=skipped)
    found = survey(files, plan)
    batches = [batch for part in found.parts for batch in parts.read_part(part, plan, found.present)]
    rows = pd.DataFrame([row for batch in batches for row in batch.rows.to_pylist()])
    rejected = [row for batch in batches for row in batch.rejected.to_pylist()]
    counted = sum(batch.tally["rows"]["read"] - batch.tally["rows"]["ignored"] for batch in batches)
    assert counted == len(rows) + len(rejected)
    return Read(rows, rejected, len(found.parts))


def values(source, plan=SMALL):
    """Each row's `y`, where no row is rejected."""
    rows, rejected, _ = read(source, plan)
    assert not rejected
    return rows["column:y"].tolist()
