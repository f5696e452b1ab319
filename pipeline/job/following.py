"""A live run: it publishes each window as it closes, until it is stopped."""

import shutil
from dataclasses import replace
from functools import partial

from ...transforms.check.roles import UNSEEN
from ...transforms.errors import UserError
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Cutoff
from ...transforms.tables.instants import duration
from .. import storage
from ..connectors.notify import Notifier
from ..live.watch import cancel_on_signal, watch
from ..state.checkpoint import Saved
from .backfill import DETACHED, DRAWN_UP, backfill
from .destination import Destination
from .request import SHARDS, Request, laid_out
from .runners import Engine
from .source import Source
from .wiring import wire


def follow(request: Request, notifier: Notifier | None = None) -> str | None:
    """Runs the job until it is stopped. If it does not wait for the job, gives the reason."""
    source, options = request.source, list(request.beam_options)
    if not source.can_follow:
        raise UserError(f"{source}: cannot be followed. Leave out --follow, and schedule a run with --state.")
    if source.local_runner and not any(word.startswith("--runner") for word in options):
        options.append(f"--runner={source.local_runner}")
    engine = replace(request, beam_options=options).engine(live=True)
    request = replace(request, state=request.state or storage.join(request.folder, ".peekproof", "state"))
    source.check(live=True)
    destination = replace(request.destination(), live=True)
    with destination.opened(SHARDS, str(source)) as saved:
        assert saved
        if not (source.can_backfill and destination.read.entries):
            return _run(source, destination, saved, engine, notifier)
    # A backfill replaces the results only if all goes well, and the stream then carries on from it.
    backfill(replace(request, rebuild=True, detach=False), Cutoff(), duration(request.plan.lateness))
    return follow(replace(request, rebuild=False), notifier) if not engine.builds_only else DRAWN_UP


def _run(
    source: Source, destination: Destination, saved: Saved, engine: Engine, notifier: Notifier | None
) -> str | None:
    if not source.can_resume and saved.step and (destination.rebuild or not engine.options["update"]):
        raise UserError(
            f"{source}: its messages are gone once read, so only the runner can carry on. Use Dataflow's "
            "--update, or seek the subscription back and give an empty output folder."
        )
    source.check_rebuild(destination.position)
    output = destination.output(UNSEEN, saved)
    assert output.checkpoint
    with laid_out(output, saved.shards, in_process=engine.in_process) as layout:
        clear = partial(shutil.rmtree, layout.spill or "", ignore_errors=True)
        layout = replace(layout, progress=None, readers=engine.readers(layout))
        if not source.can_resume:  # then the runner alone keeps the state
            layout = Layout(saved.shards)
        wire(engine.pipeline, source.follow(layout, output.checkpoint), layout, output)
        if not (engine.builds_only or engine.detach):
            watch(output.folder, notifier, clear)
        engine.run(cancel_on_signal)
    return DRAWN_UP if engine.builds_only else DETACHED if engine.detach else None
