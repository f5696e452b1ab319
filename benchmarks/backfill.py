"""Times peekproof and DuckDB as whole processes, in turn, and checks that they count the same."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import logs

from peekproof.pipeline.stored import read_latest, read_summary

SCENARIOS: dict[str, dict[str, Any]] = {
    "standard": {},
    "csv": {"form": "csv"},
    "1000-experiments": {"experiments": 1000},
    "bot": {"bot_share": 0.1},
    "2000-files": {"files": 2000},
    "100-million": {"tens": 10},
}


def measure(*command: str | Path) -> tuple[float, float, str]:
    """Wall seconds, peak resident GB and output. Each contender is a single process."""
    with tempfile.NamedTemporaryFile("r") as report:
        # Linux hands a parent's peak memory on to its child, so a small process stands between.
        watcher = (
            "import resource, subprocess, sys; code = subprocess.call(sys.argv[2:]);"
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=open(sys.argv[1], 'w'));"
            "sys.exit(code)"
        )
        began = time.perf_counter()
        output = subprocess.check_output(
            [sys.executable, "-S", "-c", watcher, report.name, *command], text=True
        )
        return time.perf_counter() - began, int(report.read()) * 1024 / 1e9, output


def counted(folder: Path) -> list[int]:
    """Visitors, and their clicks."""
    arms = [
        n
        for tallies in read_summary(str(folder))["experiments"].values()
        for n in tallies["visitors"].values()
    ]
    rows = [row for row in read_latest(str(folder)).to_pylist() if row["metric"] == "clicks"]
    visitors = sum(row["n_control"] + row["n_variant"] for row in rows)
    if visitors != sum(arms):
        sys.exit("some exposed visitors were not counted")
    clicks = sum(row[f"n_{arm}"] * row[f"mean_{arm}"] for row in rows for arm in ("control", "variant"))
    return [visitors, round(clicks)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=["standard"], help=", ".join(SCENARIOS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache" / "peekproof")
    args = parser.parse_args()
    print(f"{os.cpu_count()} cores, medians of {args.repeats}\n")
    print("| log | peekproof | memory | DuckDB | memory | ratio |\n|---|---|---|---|---|---|")
    for name in args.scenarios:
        folder, plan, output = (args.cache / f"{name}{ending}" for ending in ("", ".toml", "-output"))
        if not plan.exists():
            logs.write(folder, **SCENARIOS[name])
            plan.write_text(logs.PLAN)
        ours, theirs = [], []
        for _ in range(args.repeats):
            run = ["run", folder, "--plan", plan, "--output", output, "--complete"]
            ours.append(measure(sys.executable, "-m", "peekproof.pipeline", *run))
            form = SCENARIOS[name].get("form", "parquet")
            theirs.append(measure(sys.executable, Path(__file__).with_name("warehouse.py"), folder, form))
            if counted(output) != [int(word) for word in theirs[-1][2].split()]:
                sys.exit(f"{name}: peekproof counted {counted(output)}, DuckDB {theirs[-1][2]}")
        a, b, c, d = (statistics.median(run[at] for run in runs) for runs in (ours, theirs) for at in (0, 1))
        print(f"| {name} | {a:.1f} s | {b:.2f} GB | {c:.1f} s | {d:.2f} GB | {a / c:.2f} |", flush=True)


if __name__ == "__main__":
    main()
