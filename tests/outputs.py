"""Output folders of real runs, and results made up in memory, for the tests of what people see."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
from harness import START, run, summary

from peekproof.transforms.tables.results import EARLY, RESULTS, SEGMENTS

HOSTILE = "</script><img src=x onerror=alert(1)><!--[red]{{7*7}}\x1b[2J\u202e"


def analysed(folder, effects, *, windows=3, metric="y", variant="b", visitors=1000):
    """Runs hourly summaries of one metric. `effects` maps each experiment's name to its true effect."""
    experiment, hour, treated = np.indices((len(effects), windows, 2)).reshape(3, -1)
    log = {
        "timestamp": START + pd.to_timedelta(hour, "h"),
        "experiment": np.array(list(effects))[experiment],
        "variant": np.where(treated, variant, "control"),
        "count": visitors,
        "mean": 2 + treated * np.array(list(effects.values()))[experiment],
        "variance": 1.0,
    }
    pd.DataFrame(log).to_parquet(f"{folder}.parquet")
    plan = f'[input]\nshape = "summaries"\n[metrics.{json.dumps(metric)}]\ntype = "mean"\n'
    assert run(f"{folder}.parquet", plan, folder, "--complete") == 0
    return folder


def all_pending(folder):
    """A run that has counted nobody, and rejected one row."""
    log = folder.with_suffix(".csv")
    rows = [f"2026-01-01T00:00:00Z,{n},{'b' if n % 2 else 'control'},view" for n in range(40)]
    log.write_text("\n".join(["timestamp,visitor,variant,event", *rows, "soon,x,b,view\n"]))
    assert run(log, '[metrics.y]\ntype = "binary"\nevent = "buy"\n', folder) == 0
    return folder


def made_up(rows, levels=(), plan=None, **facts):
    """The summary, latest rows and segment rows of a run. Each row gives only what is unusual in it."""
    names = {"experiment": "e", "metric": "y", "variant": "b", "status": "ok", "decision": "undecided"}
    numbers = {
        "n_control": 500,
        "n_variant": 500,
        "effect": 0.2,
        "lift": 0.1,
        "lift_low": -0.1,
        "lift_high": 0.3,
    }
    usual = names | numbers | {"segment": "device", "differs_q_value": 1.0}
    counts = ["rows_read", "rows_used", "rows_rejected", "rows_late", "rows_ignored", "duplicates", "pending"]
    run = dict.fromkeys([*counts, "crossovers", "ambiguous"], 0) | {"until": None, "warnings": []}
    plan = {"metrics": {"y": {"type": "mean", "column": "y"}}} | (plan or {})
    return (
        run | {"experiments": {}, "plan": plan} | facts,
        pa.Table.from_pylist([usual | row for row in rows], RESULTS),
        pa.Table.from_pylist([usual | row for row in levels], SEGMENTS),
    )


def early_look(*rows):
    """Made-up rows of the early look. One that gives nothing shows harm."""
    names = {"as_of": START + pd.Timedelta("6h"), "experiment": "e", "metric": "y", "variant": "b"}
    figures = {"n_control": 3000, "n_variant": 2900, "mean_control": 0.2, "mean_variant": 0.05}
    test = {"effect": -0.15, "lift": -0.75, "log_e_value": 9.0, "q_value": 0.001, "harm": True}
    return pa.Table.from_pylist([names | figures | test | row for row in rows], EARLY)


def mark_live(folder):
    (folder / "summary.json").write_text(json.dumps(summary(folder) | {"live": True}))
