"""Runs stages 1 to 5 as plain functions, which takes a fraction of the time of a job."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from peekproof.pipeline.output.splits import split_facts
from peekproof.transforms.accumulate import accumulate
from peekproof.transforms.attribute.clusters import count_clusters
from peekproof.transforms.attribute.fold import attribute
from peekproof.transforms.attribute.summaries import place
from peekproof.transforms.check.events import SUMMARIES
from peekproof.transforms.check.roles import check_columns
from peekproof.transforms.check.rows import Origin, check
from peekproof.transforms.compare.fold import compare
from peekproof.transforms.correct.fold import correct
from peekproof.transforms.folding import Timing
from peekproof.transforms.plan import Plan
from peekproof.transforms.steps.parcels import encode, unwrap, unwrap_all
from peekproof.transforms.tables.columns import numbers
from peekproof.transforms.tables.instants import BEGINNING, FOREVER
from peekproof.transforms.tables.results import EARLY, RESULTS, SEGMENTS
from peekproof.transforms.tables.tally import Tally

HOUR = 3_600_000_000
START = 490_896 * HOUR  # 2026-01-01
Y = {"y": {"type": "mean", "column": "y"}}


class Outcome(NamedTuple):
    results: pd.DataFrame
    segments: pd.DataFrame
    facts: dict
    state: dict
    early: pd.DataFrame  # as of `until`


def visitors(random, shares, per_hour, first_hour=0):
    """An A/A test with a row of `shares` for each hour, of control, b and perhaps c."""
    counts = random.multinomial(random.poisson(per_hour, len(shares)), shares)
    hour, arm = np.indices(counts.shape).reshape(2, -1).repeat(counts.ravel(), axis=1)
    time = START + (first_hour + hour) * HOUR + random.integers(HOUR, size=len(hour))
    variant, y = np.array(["control", "b", "c"])[arm], random.normal(10, 1, len(hour))
    return pd.DataFrame({"time": time, "experiment": "e", "variant": variant, "y": y})


def _checked(plan, rows):
    """Stage 1's rows. `time` is in microseconds."""
    if plan.summaries:
        return pa.table(
            {field.name: pa.array(rows[field.name].to_numpy()).cast(field.type) for field in SUMMARIES}
        )
    table = pa.table({name: pa.array(rows[name], from_pandas=True) for name in rows.columns.drop("time")})
    table = table.append_column("timestamp", pa.array(rows.time.to_numpy(), pa.timestamp("us", "UTC")))
    present = check_columns(plan, table.column_names, "the log")
    checked = check(table, plan, present, Origin("the log", np.arange(len(table))))
    assert not len(checked.rejected)
    return checked.rows


def fold(settings, rows, hours=(), *, until=None, shards=1, between=lambda state: state):
    """Takes a step at each of `hours`, and a last one at `until`. Everything is encoded on its way."""
    plan = Plan.model_validate({"metrics": Y} | settings)
    table, state, tally, blocks = _checked(plan, rows), defaultdict(dict), Tally(), defaultdict(list)
    time = numbers(table, "time")
    shard = 0 if plan.summaries else numbers(table, "visitor") % shards
    since = BEGINNING

    def step(stage, key, batch, *timing):
        with np.errstate(all="ignore"):
            folded = stage(plan, state[key], batch, through, *timing)
            output = list(folded.output)
        state[key] = unwrap(encode(folded.state))
        tally.add(folded.tally)
        levels.add(folded.levels)
        return output

    for through in [*(START + hour * HOUR for hour in hours), FOREVER if until is None else until + 1]:
        output, levels, due = [], Tally(), (since <= time) & (time < through)
        for number in range(shards):
            own = {"rows": table.filter(due & (shard == number))}
            timing = Timing(time.max(), early=through - 1 == until)
            output += step(place, number, own) if plan.summaries else step(attribute, number, own, timing)
        for stage in [*[count_clusters] * bool(plan.columns.cluster), accumulate, compare, correct]:
            batch = unwrap_all(encode(tables) for tables in output if any(map(len, tables.values())))
            output = step(stage, stage.__name__, batch)
        for ((name, block),) in map(dict.items, output):
            blocks[name].append(block)
        state, since = between(state), through
    tally.add(levels)
    results, segments, early = (
        pa.concat_tables([schema.empty_table(), *(block.cast(schema) for block in blocks[name])]).to_pandas()
        for name, schema in [("results", RESULTS), ("segments", SEGMENTS), ("early", EARLY)]
    )
    facts = {name: split_facts(plan, tally, name) for name in set(rows.experiment.dropna())}
    return Outcome(results, segments, facts, state, early)


def assert_rows(found, expected, rtol=1e-7):
    """`found` has exactly the rows of `expected`, and agrees in each of its columns."""
    keys = [
        key
        for key in ("window_end", "experiment", "metric", "variant", "segment", "level")
        if key in expected
    ]
    found, expected = (frame.sort_values(keys).reset_index(drop=True) for frame in (found, expected))
    assert len(expected)
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=rtol, atol=1e-11)
