"""Times peekproof and the other contenders as whole processes, in turn, and prints a Markdown table.

Name scenarios to run only those, as in `backfill.py standard 'with-*'`. A scenario's log is made once,
in CACHE/scale-SCALE/SCENARIO/log.
"""

import argparse
import fnmatch
import hashlib
import os
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import contenders
import engines
import live
import logs
import postgres
from contenders import DUCKDB, GBSTATS, OURS, PLAIN_BEAM, POLARS, Job
from measure import PEEKPROOF, Failure, Measurement, measure


class Scenario(NamedTuple):
    size: int = 10_000_000  # events, or an archive's experiments
    others: tuple[str, ...] = (DUCKDB,)
    form: str = "parquet"
    experiments: int = 20
    bot_share: float = 0
    files: int = logs.DAYS
    archive: bool = False
    segments: bool = False
    traits: bool = False  # an account, a tenure and a channel
    plan: str = logs.PLAN
    complete: bool = True
    table: str = ""  # the kind of lake table that holds the standard log
    engine: str = ""
    log_of: str | None = None  # the scenario whose log it takes
    resumes: bool = False  # from the state before the last busy day
    new_events: int | None = None  # of that day, if not all
    beside: str | None = None  # a scenario of ours that runs in turn with it


SCENARIOS = {
    "standard": Scenario(others=(DUCKDB, POLARS)),
    "gbstats": Scenario(others=(GBSTATS,), log_of="standard"),
    "small": Scenario(300_000, (PLAIN_BEAM,)),
    "csv": Scenario(form="csv"),
    "jsonl": Scenario(form="jsonl"),
    "nested": Scenario(form="nested", plan=logs.NESTED_PLAN),
    "delta": Scenario(others=(), table="delta", beside="standard"),
    "iceberg": Scenario(others=(), table="iceberg", beside="standard"),
    "early-look": Scenario(log_of="standard", complete=False, beside="standard"),
    "with-cap": Scenario(others=(), plan=logs.CAPPED_PLAN, log_of="standard", beside="standard"),
    "with-quantile": Scenario(others=(), plan=logs.QUANTILE_PLAN, log_of="standard", beside="standard"),
    "with-clusters": Scenario(others=(), plan=logs.CLUSTERED_PLAN, traits=True, beside="standard"),
    "with-adjust": Scenario(others=(), plan=logs.ADJUSTED_PLAN, log_of="with-clusters", beside="standard"),
    "segments": Scenario(others=(), segments=True, beside="standard"),
    "1000-experiments": Scenario(experiments=1000),
    "bot": Scenario(bot_share=0.1, beside="standard"),
    "2000-files": Scenario(files=2000, beside="standard"),
    "archive": Scenario(5000, (), archive=True, plan=logs.ARCHIVE_PLAN),
    "100-million": Scenario(100_000_000, (DUCKDB, POLARS)),
    "one-more-day": Scenario(log_of="100-million", resumes=True),
    "1000-more": Scenario(log_of="standard", resumes=True, new_events=1000),
    "1000-more-at-100-million": Scenario(
        others=(), log_of="100-million", resumes=True, new_events=1000, beside="1000-more"
    ),
    **{name: Scenario(log_of="standard", engine=name) for name in ("flink", "spark", "prism")},
    "cluster": Scenario(others=(), log_of="standard", engine="cluster", beside="standard"),
    "cluster-100-million": Scenario(others=(), log_of="100-million", engine="cluster", beside="100-million"),
}
NAMES = [*SCENARIOS, *postgres.SCENARIOS, *live.SCENARIOS]

_HEADER = """\
| scenario | contender | wall time | CPU time | peak memory | our wall time over its | CPU | memory | note |
|---|---|--:|--:|--:|--:|--:|--:|---|"""


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"names or globs; default: {', '.join(NAMES)}")
    parser.add_argument("--ours-only", action="store_true", help="leave out DuckDB and the other contenders")
    parser.add_argument("--against", metavar="PYTHON", help="also run the peekproof of this other Python")
    parser.add_argument("--repeats", type=int, default=3, help="default: %(default)s")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies each log's size; try 0.01")
    parser.add_argument(
        "--cache", type=Path, default=Path.home() / ".cache" / "peekproof", help="default: %(default)s"
    )
    args = parser.parse_args()
    for pattern in args.scenarios:
        if not fnmatch.filter(NAMES, pattern):
            parser.error(f"no scenario is named {pattern!r}; use {', '.join(NAMES)}")
    if args.against and any(name not in SCENARIOS or SCENARIOS[name].resumes for name in chosen(args)):
        parser.error("--against is for plain backfills of files; name other scenarios")
    if args.repeats < 1 or args.scale < 0.001:
        parser.error("--repeats must be at least 1, and --scale at least 0.001")
    return args


def chosen(args: argparse.Namespace) -> list[str]:
    patterns = args.scenarios or ["*"]
    return [name for name in NAMES if any(fnmatch.fnmatch(name, pattern) for pattern in patterns)]


def plan_of(scenario: Scenario) -> str:
    keys = ['lateness = "10m"'] if scenario.resumes else []
    keys += ['segments = ["device", "country"]'] if scenario.segments else []
    return "\n".join([*keys, scenario.plan])


def write_log(scenario: Scenario, size: int, folder: Path) -> None:
    folder.mkdir(parents=True)
    if scenario.archive:
        logs.write_archive(folder, size)
    else:
        names = ("experiments", "bot_share", "files", "form", "segments", "traits")
        logs.write_events(folder, size, **{name: getattr(scenario, name) for name in names})


def made_log(name: str, args: argparse.Namespace) -> Path:
    scenario, folder = SCENARIOS[name], args.cache / f"scale-{args.scale:g}" / name
    recipe = Path(logs.__file__).read_bytes() + repr(scenario).encode()
    stamp = folder / f"made-{hashlib.sha256(recipe).hexdigest()[:12]}"
    if not stamp.exists():
        shutil.rmtree(folder, ignore_errors=True)
        if scenario.table:
            folder.mkdir(parents=True)
            write = partial(logs.write_table, scenario.table, made_log("standard", args))
        else:
            write = partial(write_log, scenario, round(scenario.size * args.scale))
        # Elsewhere, because this process must stay small.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write, folder / "log").result()
        stamp.touch()
    return folder / "log"


def prepare(name: str, args: argparse.Namespace) -> Job:
    scenario = SCENARIOS[name]
    log = made_log(scenario.log_of or name, args)
    job = Job(log.parents[1] / name, scenario.form, scenario.resumes, complete=scenario.complete)
    job.folder.mkdir(exist_ok=True)
    (job.folder / "plan.toml").write_text(plan_of(scenario))
    if scenario.resumes:
        contenders.run_earlier_days(job, log, scenario.new_events)
    elif not job.log.exists():
        job.log.symlink_to(log)
    return job


def race(name: str, job: Job, args: argparse.Namespace) -> dict[str, list[Measurement]]:
    """Each contender's runs, once all are seen to count the same."""
    scenario, runs = SCENARIOS[name], defaultdict(list, {OURS: []})
    beside = scenario.beside and prepare(scenario.beside, args)
    for _ in range(args.repeats):
        if args.against:
            runs[f"{OURS} of {args.against}"].append(contenders.run_ours(job._replace(python=args.against)))
        runs[OURS].append(contenders.run_ours(job))
        for other in () if args.ours_only else scenario.others:
            runs[other].append(contenders.run_other(other, job, args.cache))
            contenders.check_same(job.output, runs[other][-1].output)
        if beside:
            runs[f"{OURS} on {scenario.beside}"].append(contenders.run_ours(beside))
            if scenario.table or scenario.engine:
                contenders.check_same_rows(job.output, beside.output)
    if scenario.archive:
        found = len(contenders.latest_rows(job.output))
        if found != round(scenario.size * args.scale) * len(logs.ARCHIVE_METRICS):
            raise Failure(f"the results have {found} comparisons")
    return runs


def lines(name: str, runs: dict[str, list[Measurement]], note: str) -> Iterator[str]:
    for contender, own in runs.items():
        cells = [
            name,
            contender,
            f"{median(run.seconds for run in own):.2f} s",
            f"{median(run.cpu_seconds for run in own):.2f} s" if own[0].cpu_seconds else "",
            f"{median(run.peak_bytes for run in own) / 1e9:.2f} GB" if own[0].peak_bytes else "",
        ]
        if contender == OURS:
            cells += ["", "", "", note]
        else:
            cells += [*ratios(runs[OURS], own), ""]
        yield f"| {' | '.join(cells)} |"


def ratios(ours: list[Measurement], theirs: list[Measurement]) -> list[str]:
    """Of wall time, CPU time and memory. Each is of two runs in one round, as the machine's speed drifts."""
    pairs = list(zip(ours, theirs, strict=True))
    times = [one.seconds / other.seconds for one, other in pairs]
    # A server's CPU time and memory are not known.
    cpu = [one.cpu_seconds / other.cpu_seconds for one, other in pairs if other.cpu_seconds]
    memory = [one.peak_bytes / other.peak_bytes for one, other in pairs if other.peak_bytes]
    spread = f"{median(times):.2f} ({min(times):.2f} to {max(times):.2f})"
    return [spread, *(f"{median(each):.2f}" if each else "" for each in (cpu, memory))]


def command_lines(job: Job, repeats: int) -> Iterator[str]:
    for words in (["--help"], ["show", job.output], ["report", job.output]):
        seconds = median(measure([*PEEKPROOF, *words]).seconds for _ in range(repeats))
        yield f"| standard | `peekproof {words[0]}` | {seconds:.2f} s | | | | | | |"


def rows(name: str, args: argparse.Namespace) -> Iterator[str]:
    """Runs one scenario, and gives its lines of the table."""
    if name in postgres.SCENARIOS:
        log = made_log("standard", args)
        yield from lines(name, *postgres.race(name, log, log.parents[1] / name, args.repeats))
        return
    if name in live.SCENARIOS:
        for contender, seconds, note in live.SCENARIOS[name]():
            yield f"| {name} | {contender} | {seconds:.2f} s | | | | | | {note} |"
        return
    job = prepare(name, args)
    with engines.started(SCENARIOS[name].engine, job.folder / "engine") as options:
        runs = race(name, job._replace(engine=options), args)
    yield from lines(
        name, runs, f"rewrote {contenders.rewritten(job):.1%} of the state" if job.resumes else ""
    )
    if name == "standard":
        yield from command_lines(job, args.repeats)


def main() -> int:
    args, failed = arguments(), False
    print(f"{os.cpu_count()} cores, scale {args.scale:g}, medians of {args.repeats}\n\n{_HEADER}", flush=True)
    for name in chosen(args):
        try:
            for line in rows(name, args):
                print(line, flush=True)
        except Failure as failure:
            print(f"| {name} | failed | | | | | | | |", flush=True)
            print(f"{name}: {failure}", file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
