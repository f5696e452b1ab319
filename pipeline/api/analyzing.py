"""Runs the job from Python."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from ...transforms.check.arrow_types import usual_table
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ..output.stored import REFUSED_FILE
from ..plan import load_plan
from .frames import as_arrow, is_table
from .results import Results, read_results
from .traceless import traceless

Place = str | os.PathLike[str]


def analyze(
    log: Any,
    plan: str | Path | Mapping[str, Any] | Plan,
    *,
    complete: bool = False,
    until: str | datetime | None = None,
    output: Place | None = None,
    state: Place | None = None,
    rebuild: bool = False,
    sinks: Sequence[str] = (),
    shards: int | None = None,
    beam_options: Sequence[str] = (),
) -> Results:
    """Analyses a log with the same Beam job as `peekproof run`, and gives its results.

    It prints no results, and patches nothing in this process. Calls in several threads may overlap.

    Args:
        log: A file, folder, glob or database's address, or a list of them; or a pandas, Polars or
            Arrow table.
        plan: The path of a TOML file, a dict with the same keys, or a `Plan`.
        complete: No more events will come, so count every visitor. Otherwise those whose conversion
            window is still open stay pending.
        until: Count the visitors whose conversion window closes by then. The default is the log's
            latest time. Without an offset it is in the plan's `timezone`.
        output: A folder in which to keep the results and report.html. By default none is kept.
        state: A folder of saved state, so that only what is new is read. It needs `output`.
        rebuild: Recompute the state, the results and the sinks from all the input.
        sinks: Addresses to send the rows to as well, as for `--sink`.
        shards: How many groups visitors are hashed into. It changes no result.
        beam_options: Options for Beam, such as `["--runner=FlinkRunner"]`.

    Returns:
        The latest rows, every window's rows, and the summary with its warnings.

    Raises:
        UserError: For a wrong plan or unusable input. The message names the place and the cure.

    Example:
        >>> import pyarrow as pa
        >>> log = pa.table({"variant": ["control", "new"] * 200, "paid": [0, 1, 1, 1] * 100})
        >>> results = analyze(log, {"metrics": {"paid": {"type": "binary", "column": "paid"}}})
        >>> results.latest.select(["effect", "decision"]).to_pylist()
        [{'effect': 0.5, 'decision': 'better'}]
    """
    plan = load_plan(plan)
    if state and (not output or is_table(log)):
        raise UserError("`state` needs an `output` folder, and a log that is stored, not a data frame.")
    with traceless(), tempfile.TemporaryDirectory(prefix="peekproof-") as scratch:
        from ..job.backfill import DRAWN_UP, backfill
        from ..job.request import Request, checked_cutoff
        from ..report.page import write_report
        from ..sources import open_source

        cutoff = checked_cutoff(plan, complete, until, shards)
        folder = os.fspath(output or os.path.join(scratch, "output"))
        source = open_source(_inputs(log, os.path.join(scratch, "the table")), plan)
        if not source.can_backfill:
            raise UserError("A stream has no end. Follow it with `peekproof run`, and call `read_results`.")
        request = Request(
            source,
            plan,
            folder,
            state=os.fspath(state) if state else None,
            sinks=[sinks] if isinstance(sinks, str) else sinks,
            shards=shards,
            beam_options=beam_options,
            rebuild=rebuild,
        )
        try:
            if backfill(request, cutoff) == DRAWN_UP:
                raise UserError(
                    "`beam_options` only draw the job up, so there are no results. Use `peekproof run`."
                )
        except UserError as error:
            raise UserError(_without(scratch, str(error))) from None
        if output:
            write_report(folder)
        results = read_results(folder)
        warnings = [_without(scratch, warning) for warning in results.summary["warnings"]]
        return replace(results, summary=results.summary | {"warnings": warnings})


def _inputs(log: Any, path: str) -> list[str]:
    if is_table(log):
        pq.write_table(usual_table(as_arrow(log)), path, row_group_size=1 << 18)
        return [path]
    places = log if isinstance(log, list | tuple) else [log]
    if not places or not all(isinstance(place, str | os.PathLike) for place in places):
        raise UserError(f"The log is a {type(log).__name__}. Give paths, or a pandas, Polars or Arrow table.")
    return list(map(os.fspath, places))


def _without(scratch: str, message: str) -> str:
    """The scratch folder will be gone by the time that anyone reads this."""
    kept = f"See {os.path.join(scratch, 'output')}/{REFUSED_FILE}."
    return message.replace(kept, "Give `output` to keep those rows.").replace(scratch + os.sep, "")
