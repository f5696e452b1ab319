"""Stage 5's part of the early look: q-values, and whether a variant does harm."""

import numpy as np
import pyarrow as pa

from ...stats import multiplicity
from ..folding import families
from ..plan import Plan
from ..tables.columns import Names, numbers, table_of
from ..tables.results import EARLY
from .verdicts import nulled, p_value


def judge_early(plan: Plan, looks: pa.Table) -> pa.Table:
    """Gives the columns of EARLY. A monitor has no q-value, and so raises no alarm."""
    metric, family = Names.of(looks, "metric"), families(plan, looks)
    settings = {name: plan.metrics[name] for name in metric.vocabulary}
    p, q = p_value(numbers(looks, "log_e_value")), np.full(len(looks), np.nan)
    tested = metric.map(lambda name: settings[name].role != "monitor", bool)
    for name in family[tested].counts():
        rows = tested & family.equals(name)
        q[rows] = multiplicity.correct(p[rows], alpha=plan.alpha, correction="bh").q

    lift = numbers(looks, "effect") / np.abs(numbers(looks, "mean_control"))
    loss = np.where(metric.map(lambda name: settings[name].direction == "up", bool), -lift, lift)
    tolerated = metric.map(
        lambda name: settings[name].margin if settings[name].role == "guardrail" else 0, float
    )
    columns = {
        "as_of": looks["as_of"].cast(EARLY.field("as_of").type),
        "n_control": np.rint(numbers(looks, "n_control")).astype(np.int64),
        "n_variant": np.rint(numbers(looks, "n_variant")).astype(np.int64),
        "lift": lift,
        "q_value": q,
        "harm": (q <= plan.alpha) & (loss > tolerated) & ~numbers(looks, "broken"),
    }
    columns |= {name: Names.of(looks, name) for name in ("experiment", "metric", "variant")}
    return table_of(
        {name: nulled(columns[name] if name in columns else numbers(looks, name)) for name in EARLY.names}
    )
