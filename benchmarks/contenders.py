"""How each contender is run, and the check that they count the same."""

import csv
import json
import math
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from importlib.metadata import version
from itertools import chain, zip_longest
from pathlib import Path
from typing import NamedTuple

import logs
import psutil
from measure import PEEKPROOF, Failure, Measurement, measure

OURS, DUCKDB, POLARS = "peekproof", "DuckDB", "Polars"
GBSTATS, PLAIN_BEAM = "DuckDB + gbstats", "plain Beam"

_HERE = Path(__file__).parent


class Job(NamedTuple):
    """`folder` holds log/ and plan.toml, and takes whatever a run writes."""

    folder: Path
    form: str
    resumes: bool
    engine: Sequence[str] = ()  # the options that select it
    complete: bool = True
    python: str = sys.executable  # whose peekproof runs

    @property
    def log(self) -> Path:
        return self.folder / ("days" if self.resumes else "log")

    @property
    def run(self) -> Path:
        return self.folder / "run"

    @property
    def output(self) -> Path:
        return self.run / "output"

    def command(self) -> list[str | Path]:
        words = ["run", self.log, "--plan", self.folder / "plan.toml", "--output", self.output]
        if self.resumes:
            words += ["--state", self.run / "state"]
        elif self.complete:
            words.append("--complete")
        return [self.python, *PEEKPROOF[1:], *words]


def run_earlier_days(job: Job, log: Path, events: int | None) -> None:
    """Saves the state before the last day of full traffic, then adds that day, or its first `events`."""
    for folder in (job.log, job.run, job.folder / "yesterday"):
        shutil.rmtree(folder, ignore_errors=True)
    job.log.mkdir()
    *earlier, last = (sorted(log.glob(f"{day:04}-*")) for day in range(logs.BUSY_DAYS))
    for file in chain(*earlier):
        (job.log / file.name).hardlink_to(file)
    measure(job.command())
    job.run.rename(job.folder / "yesterday")
    if events:
        logs.write_first(events, last[0], job.log / last[0].name)
    for file in [] if events else last:
        (job.log / file.name).hardlink_to(file)


def rewritten(job: Job) -> float:
    """The share of the saved state's bytes that the last run wrote."""
    sizes = {file.name: file.stat().st_size for file in (job.run / "state").glob("step-*")}
    new = (size for name, size in sizes.items() if not (job.folder / "yesterday/state" / name).exists())
    return sum(new) / sum(sizes.values())


def run_ours(job: Job) -> Measurement:
    shutil.rmtree(job.run, ignore_errors=True)
    if job.resumes:
        # A run replaces files and never changes one, so links will do.
        shutil.copytree(job.folder / "yesterday", job.run, copy_function=os.link)
    servers = [child.pid for child in psutil.Process().children()] if job.engine else []
    return measure([*job.command(), *job.engine], servers)


def run_other(name: str, job: Job, cache: Path) -> Measurement:
    if name == PLAIN_BEAM:
        return measure([sys.executable, _HERE / "per_event.py", job.log])
    if name == POLARS:
        return measure([sys.executable, _HERE / "frames.py", job.log])
    program = [sys.executable, _HERE / "warehouse.py"]
    if name == GBSTATS:
        program = [_gbstats_python(cache), _HERE / "warehouse_gbstats.py"]
    return measure(
        [*program, job.log, job.form, "complete" if job.complete and not job.resumes else "latest"]
    )


def _gbstats_python(cache: Path) -> Path:
    """gbstats needs NumPy 1, so it has an environment of its own, with the same DuckDB."""
    folder = cache / f"gbstats-duckdb-{version('duckdb')}"
    python, installed = folder / "bin" / "python", folder / "installed"
    if not installed.exists():
        packages = ["gbstats==0.8.0", f"duckdb=={version('duckdb')}"]
        try:
            subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        except subprocess.CalledProcessError:
            raise Failure("gbstats could not be installed; its pandas has wheels up to Python 3.11") from None
        installed.touch()
    return python


def latest_rows(output: Path) -> list[dict[str, str]]:
    with open(output / "latest.csv", newline="") as file:
        return list(csv.DictReader(file))


def check_same_rows(output: Path, other: Path) -> None:
    """Two runs of ours have the same comparisons, counts and means."""
    for ours, theirs in zip_longest(latest_rows(output), latest_rows(other), fillvalue={}):
        names = ("experiment", "metric", "variant", "n_control", "n_variant")
        if any(ours.get(name) != theirs.get(name) for name in names) or not all(
            math.isclose(float(ours[name]), float(theirs[name])) for name in ("mean_control", "mean_variant")
        ):
            raise Failure(f"{ours} differs from {theirs}")


def check_same(output: Path, printed: str) -> None:
    """Every arm has the same visitors, buyers, revenue and clicks in our results as a contender printed."""
    theirs = {(experiment, variant): sums for experiment, variant, *sums in json.loads(printed)}
    ours = {}
    for row in latest_rows(output):
        for side in ("control", "variant"):
            if visitors := int(row[f"n_{side}"]):
                arm = ours.setdefault((row["experiment"], row[side]), {})
                arm[row["metric"]] = (visitors, visitors * float(row[f"mean_{side}"]))
    if ours.keys() != theirs.keys():
        raise Failure(f"only one side has the arms {sorted(ours.keys() ^ theirs.keys())[:5]}")
    for arm, (visitors, *sums) in theirs.items():
        for metric, total in zip(("purchased", "revenue", "clicks"), sums, strict=True):
            counted, found = ours[arm][metric]
            if counted != visitors or not math.isclose(found, total, rel_tol=1e-9, abs_tol=1e-6):
                raise Failure(f"{arm} {metric}: {found} over {counted} visitors, not {total} over {visitors}")
