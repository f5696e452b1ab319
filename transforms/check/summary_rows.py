"""Reads rows of `shape = "summaries"`: each holds one arm's count, mean and spread."""

import numpy as np
import pyarrow as pa

from ..tables.columns import Names, table_of
from .reader import Fault, Reader, limit_arms


def read_summaries(reader: Reader) -> pa.Table:
    plan, kept = reader.plan, ~reader.ignored
    time, variant = reader.time(), reader.names(reader.roles["variant"])
    reader.faults.append(Fault("no variant", variant.equals("")))
    experiment = reader.experiment()
    reader.faults.append(Fault("a variant without an experiment", experiment.equals("")))
    only = not reader.has("metric") and len(plan.metrics) == 1
    metric = (
        Names.repeat(next(iter(plan.metrics)), reader.size) if only else reader.names(reader.roles["metric"])
    )
    reader.faults.append(Fault("no metric", metric.equals("")))
    reader.tally["metrics"].update(metric[kept].counts())

    n, mean, variance, total, squares = (
        reader.number(reader.roles[role], kept)
        for role in ("count", "mean", "variance", "sum", "sum_squares")
    )
    reader.faults.append(
        Fault(
            "the count is not a whole number of at least 0",
            ~(n >= 0) | (n != np.floor(n)),
            reader.roles["count"],
        )
    )
    reader.ignored |= (n == 0) | ~metric.map(plan.metrics.__contains__, bool) & ~metric.equals("")
    binary = metric.map(lambda name: name in plan.metrics and plan.metrics[name].kind.is_rate, bool)
    with np.errstate(all="ignore"):
        mean = np.where(np.isnan(mean), total / n, mean)
        from_squares = squares - n * mean**2
        from_squares[np.abs(from_squares) < 1e-14 * squares] = 0  # rounding, in a constant metric
        m2 = np.where(np.isnan(variance), from_squares, variance * (n - 1))
        m2 = np.where(np.isnan(m2) & binary & (not reader.has("variance")), n * mean * (1 - mean), m2)
    reader.faults += [
        Fault("neither a mean nor a sum", np.isnan(mean)),
        Fault(
            "a binary metric's mean is not between 0 and 1",
            binary & ((mean < 0) | (mean > 1)),
        ),
        Fault("the variance is negative", (m2 < 0)),
    ]
    reader.tally["rows"]["exposures"] += int(np.count_nonzero(kept))
    limit_arms(experiment, variant)
    names = {"experiment": experiment, "variant": variant, "metric": metric}
    return table_of({"time": time, **names, "n": n, "mean": mean, "m2": np.where(n == 1, 0.0, m2)})
