"""A run with an end: over all the input, or with saved state over what is new."""

from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

from ...transforms.check.roles import Present
from ...transforms.errors import UserError
from ...transforms.steps.marks import Cutoff
from ...transforms.tables.instants import DAY, duration, iso
from ..output import stored
from ..state.checkpoint import AFRESH, Saved
from .progress import progress
from .request import SHARDS, Request, laid_out
from .write import Output

if TYPE_CHECKING:
    from .runners import Engine

DRAWN_UP = "The job was drawn up, and not run."
DETACHED = "The job was handed to the runner. `peekproof show` reads its results."
NOTHING_NEW = "Nothing is new since the last run."
_SHARD_BYTES = 1 << 26  # of input; a shard is folded in memory
_TINY = 1 << 20  # bytes of input, for which each shard's fixed cost is most of the work
_LATENESS = 2 * DAY  # phones upload late, and orders are exported after exposures


def backfill(request: Request, cutoff: Cutoff, lateness: int | None = None) -> str | None:
    """Runs the job over the request's source. If there are no new results, gives the reason."""
    # Without options the job runs in this process, and Beam's import can wait until reading has begun.
    engine = request.engine(live=False) if request.beam_options or request.detach else None
    if lateness is None:
        is_set = "lateness" in request.plan.model_fields_set
        lateness = duration(request.plan.lateness) if is_set else _LATENESS
    request.source.check(live=False)
    output = _run(request, engine, replace(cutoff, lateness=lateness))
    if not output:
        return NOTHING_NEW
    if engine and engine.builds_only:
        return DRAWN_UP
    if request.detach:
        return DETACHED
    if stored.summary_if_there(request.folder).get("run") != output.run:
        raise RuntimeError(
            f"the runner finished without writing to {request.folder}; can its workers reach it?"
        )
    return None


def _run(request: Request, engine: "Engine | None", cutoff: Cutoff) -> Output | None:
    source, destination = request.source, request.destination()
    in_process = not engine or engine.in_process
    with ExitStack() as stack:
        saved = stack.enter_context(destination.opened(SHARDS, str(source)))
        source.check_rebuild(destination.position)
        if saved:
            cutoff = replace(cutoff, closed=saved.closed, earlier=saved.span)
        backlog = stack.enter_context(source.backlog(destination, saved, cutoff, in_process=in_process))
        _check_times(backlog.present, cutoff, saved)
        shards = request.shards or _shards(backlog.size, may_be_few=in_process and not saved)
        resumed = backlog.resumed
        if saved and resumed:
            shards = shards if saved.is_empty else saved.shards
            plan = request.plan.model_dump(mode="json", exclude_unset=True)
            asked = [cutoff.complete, cutoff.until, shards, plan]
            if not backlog.is_new and saved.position.get("request") == asked:
                return None
            resumed = replace(resumed, shards=shards, position=resumed.position | {"request": asked})

        output = destination.output(backlog.present, resumed)
        layout = stack.enter_context(laid_out(output, shards, in_process=in_process))
        stack.enter_context(progress(layout.spill or "", backlog.parts if in_process else 0))
        read = stack.enter_context(backlog.read(layout))
        from .wiring import wire

        engine = engine or request.engine(live=False)
        engine.end_with(wire(engine.pipeline, read, layout, output))
        engine.run()
    return output


def _shards(size: int | None, *, may_be_few: bool) -> int:
    if size is None:
        return SHARDS
    fewest = 2 if may_be_few and size < _TINY else SHARDS
    return min(max(fewest, size // _SHARD_BYTES), 1024)


def _check_times(present: Present, cutoff: Cutoff, saved: Saved | None) -> None:
    if not present.timestamp and (cutoff.until is not None or saved):
        raise UserError(
            "--until and --state need times, and the log has none. Set `timestamp` under [columns]."
        )
    if saved and cutoff.until is not None and cutoff.until + 1 < saved.closed:
        raise UserError(f"Windows up to {iso(saved.closed)} are closed. Give a later --until, {AFRESH}.")
