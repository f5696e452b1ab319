"""Times peekproof and the other contenders as whole processes, in turn, and prints a Markdown table.

A scenario's log and plan are made once, in CACHE/scale-SCALE/SCENARIO/log and plan.toml.
"""

import argparse
import hashlib
import json
import os
import shutil
import statistics
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import contenders
import logs
from contenders import DUCKDB, GBSTATS, OURS, PLAIN_BEAM, Job
from measure import PEEKPROOF, Failure, Measurement, measure


class Scenario(NamedTuple):
    size: int = 10_000_000  # events, or an archive's experiments
    others: tuple[str, ...] = (DUCKDB,)
    form: str = "parquet"
    experiments: int = 20
    bot_share: float = 0
    files: int = logs.DAYS
    archive: bool = False
    resumes: str | None = None  # the scenario whose log it takes a day at a time


SCENARIOS = {
    "standard": Scenario(others=(DUCKDB, GBSTATS)),
    "small": Scenario(300_000, (PLAIN_BEAM,)),
    "csv": Scenario(form="csv"),
    "jsonl": Scenario(form="jsonl"),
    "1000-experiments": Scenario(experiments=1000),
    "bot": Scenario(bot_share=0.1),
    "2000-files": Scenario(files=2000),
    "archive": Scenario(5000, (), archive=True),
    "100-million": Scenario(100_000_000),
    "one-more-day": Scenario(resumes="100-million"),
}

_HEADER = """\
| scenario | contender | wall time | peak memory | rows/s | time over DuckDB's | time over standard's |
|---|---|--:|--:|--:|--:|--:|"""


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"default: all of {', '.join(SCENARIOS)}")
    parser.add_argument("--repeats", type=int, default=3, help="default: %(default)s")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies each log's size; try 0.01")
    parser.add_argument("--reuse", action="store_true", help="take other contenders' stored timings, if any")
    parser.add_argument(
        "--cache", type=Path, default=Path.home() / ".cache" / "peekproof", help="default: %(default)s"
    )
    args = parser.parse_args()
    if unknown := set(args.scenarios) - SCENARIOS.keys():
        parser.error(f"no scenario is named {unknown.pop()!r}; use {', '.join(SCENARIOS)}")
    if args.repeats < 1 or args.scale < 0.001:
        parser.error("--repeats must be at least 1, and --scale at least 0.001")
    return args


def digest(*files: str, extra: object = "") -> str:
    """Changes with the code that made what is stored."""
    code = b"".join(Path(__file__).with_name(file).read_bytes() for file in files)
    return hashlib.sha256(code + repr(extra).encode()).hexdigest()[:12]


def write_log(scenario: Scenario, size: int, folder: Path) -> None:
    (folder / "log").mkdir(parents=True)
    (folder / "plan.toml").write_text(logs.ARCHIVE_PLAN if scenario.archive else logs.PLAN)
    if scenario.archive:
        logs.write_archive(folder / "log", size)
    else:
        options = {name: getattr(scenario, name) for name in ("experiments", "bot_share", "files", "form")}
        logs.write_events(folder / "log", size, **options)


def prepare(name: str, args: argparse.Namespace) -> Job:
    resumes = SCENARIOS[name].resumes
    scenario, folder = SCENARIOS[resumes or name], args.cache / f"scale-{args.scale:g}" / (resumes or name)
    stamp = folder / f"made-{digest('logs.py', extra=scenario)}"
    if not stamp.exists():
        shutil.rmtree(folder, ignore_errors=True)
        # Elsewhere, because this process must stay small.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_log, scenario, round(scenario.size * args.scale), folder).result()
        stamp.touch()
    job = Job(folder, scenario.form, bool(resumes))
    if resumes:
        contenders.run_earlier_days(job)
    return job


def median(runs: list[Measurement]) -> Measurement:
    seconds, peaks, outputs = zip(*runs, strict=True)
    return Measurement(statistics.median(seconds), statistics.median(peaks), outputs[-1])


def race(name: str, job: Job, args: argparse.Namespace) -> dict[str, Measurement]:
    """Each contender's medians, once all are seen to count the same."""
    scenario = SCENARIOS[name]
    store = job.folder / f"{name}-{digest('warehouse.py', 'warehouse_gbstats.py', 'per_event.py')}.json"
    stored = json.loads(store.read_text()) if args.reuse and store.exists() else {}
    runs = {contender: [] for contender in (OURS, *scenario.others)}
    for _ in range(args.repeats):
        runs[OURS].append(contenders.run_ours(job))
        for other in scenario.others:
            run = Measurement(*stored[other]) if stored else contenders.run_other(other, job, args.cache)
            contenders.check_same(job.output, run.output)
            runs[other].append(run)
    if scenario.archive:
        found = len(contenders.latest_rows(job.output))
        if found != round(scenario.size * args.scale) * len(logs.ARCHIVE_METRICS):
            raise Failure(f"the results have {found} comparisons")
    medians = {contender: median(found) for contender, found in runs.items()}
    store.write_text(json.dumps({other: medians[other] for other in scenario.others}))
    return medians


def lines(name: str, job: Job, medians: dict[str, Measurement], standard: float | None) -> Iterator[str]:
    rows = json.loads((job.output / "summary.json").read_text())["rows_read"]
    for contender, run in medians.items():
        cells = [
            name,
            contender,
            f"{run.seconds:.2f} s",
            f"{run.peak_bytes / 1e9:.2f} GB",
            "" if job.resumes else f"{rows / run.seconds:,.0f}",
            f"{run.seconds / medians[DUCKDB].seconds:.2f}" if DUCKDB in medians else "",
            f"{run.seconds / standard:.2f}" if standard and contender == OURS else "",
        ]
        yield f"| {' | '.join(cells)} |"


def command_lines(job: Job, repeats: int) -> Iterator[str]:
    for words in (["--help"], ["show", job.output], ["report", job.output]):
        seconds = median([measure([*PEEKPROOF, *words]) for _ in range(repeats)]).seconds
        yield f"| standard | `peekproof {words[0]}` | {seconds:.2f} s | | | | |"


def main() -> int:
    args = arguments()
    print(f"{os.cpu_count()} cores, scale {args.scale:g}, medians of {args.repeats}\n\n{_HEADER}", flush=True)
    standard, failed = None, False
    for name in (name for name in SCENARIOS if name in (args.scenarios or SCENARIOS)):
        try:
            job = prepare(name, args)
            medians = race(name, job, args)
            if name == "standard":
                standard = medians[OURS].seconds
            print(*lines(name, job, medians, standard), sep="\n", flush=True)
            for line in command_lines(job, args.repeats) if name == "standard" else ():
                print(line, flush=True)
        except Failure as failure:
            print(f"| {name} | failed | | | | | |", flush=True)
            print(f"{name}: {failure}", file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
