"""Seeded logs to measure on."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

DAY = 86_400_000_000
START = 20_458 * DAY
DAYS = 28

PLAN = """\
window = "1h"
conversion_window = "24h"

[metrics.purchased]
type = "binary"
event = "purchase"

[metrics.revenue]
type = "sum"
event = "purchase"

[metrics.clicks]
type = "count"
event = "click"
"""


def _names(codes: np.ndarray, names: list[str], absent: np.ndarray | None = None) -> pa.Array:
    return pa.array(names).take(pa.array(codes, mask=absent))


def events(count: int, experiments: int, bot_share: float, seed: int) -> pa.Table:
    """Five events a visitor over two days: 40% exposures (to one of three experiments), clicks, purchases."""
    random = np.random.default_rng(seed)
    visitors = count // 5
    who = np.concatenate([np.arange(visitors), random.integers(visitors, size=count - visitors)])
    time = START + random.integers((DAYS - 2) * DAY, size=visitors)[who]
    time[visitors:] += random.integers(2 * DAY, size=count - visitors)
    kind = random.choice(3, count, p=[0.25, 0.65, 0.10])
    kind[:visitors] = 0
    who[random.random(count) < bot_share] = 0
    experiment = (
        random.integers(experiments, size=visitors)[who] + random.integers(3, size=count)
    ) % experiments
    arm = (random.integers(2**30, size=visitors)[who] >> (experiment % 30)) & 1
    table = pa.table(
        {
            "timestamp": pa.array(time, pa.timestamp("us", "UTC")),
            "visitor": pc.binary_join_element_wise(f"v{seed}", pa.array(who).cast(pa.string()), "-"),
            "event": _names(kind, ["exposure", "click", "purchase"]),
            "experiment": _names(experiment, [f"test-{n}" for n in range(experiments)], kind != 0),
            "variant": _names(arm, ["control", "treatment"], kind != 0),
            "value": pa.array(random.lognormal(3.5, 0.8, count).round(2), mask=kind != 2),
        }
    )
    return table.take(np.argsort(time))


def write(
    folder: Path,
    *,
    tens: int = 1,
    experiments: int = 20,
    bot_share: float = 0,
    files: int = 28,
    form: str = "parquet",
) -> None:
    """Writes `tens` times 10 million events, each ten million in `files` files in order of time."""
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(tens):
        table = events(10_000_000, experiments, bot_share, seed)
        size = -(-len(table) // files)
        for at in range(files):
            writer = pq.write_table if form == "parquet" else pyarrow.csv.write_csv
            writer(table.slice(at * size, size), folder / f"{seed}-{at:04}.{form}")
