"""How each contender is run, and the check that they count the same."""

import csv
import json
import math
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import logs
from measure import PEEKPROOF, Failure, Measurement, measure

OURS, DUCKDB, GBSTATS, PLAIN_BEAM = "peekproof", "DuckDB", "DuckDB + gbstats", "plain Beam"

_HERE = Path(__file__).parent


class Job(NamedTuple):
    """`folder` holds log/ and plan.toml, and takes whatever a run writes."""

    folder: Path
    form: str
    resumes: bool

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
        horizon = ["--state", self.run / "state"] if self.resumes else ["--complete"]
        plan = self.folder / "plan.toml"
        return [*PEEKPROOF, "run", self.log, "--plan", plan, "--output", self.output, *horizon]


def run_earlier_days(job: Job) -> None:
    """Saves the state before the last day of full traffic, then adds that day to the log."""
    for folder in (job.log, job.run, job.folder / "yesterday"):
        shutil.rmtree(folder, ignore_errors=True)
    job.log.mkdir()

    def add(day: int) -> None:
        for file in (job.folder / "log").glob(f"{day:04}-*"):
            (job.log / file.name).hardlink_to(file)

    for day in range(logs.BUSY_DAYS - 1):
        add(day)
    measure(job.command())
    job.run.rename(job.folder / "yesterday")
    add(logs.BUSY_DAYS - 1)


def run_ours(job: Job) -> Measurement:
    shutil.rmtree(job.run, ignore_errors=True)
    if job.resumes:
        shutil.copytree(job.folder / "yesterday", job.run)
    return measure(job.command())


def run_other(name: str, job: Job, cache: Path) -> Measurement:
    if name == PLAIN_BEAM:
        return measure([sys.executable, _HERE / "per_event.py", job.log])
    program = [sys.executable, _HERE / "warehouse.py"]
    if name == GBSTATS:
        program = [_gbstats_python(cache), _HERE / "warehouse_gbstats.py"]
    return measure([*program, job.log, job.form, "latest" if job.resumes else "complete"])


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
