"""What the user has asked of a run."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING

from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Cutoff
from .. import storage
from .destination import Destination
from .progress import note_shard
from .source import Source
from .write import Output

if TYPE_CHECKING:
    from .runners import Engine

SHARDS = 16


@dataclass(frozen=True)
class Request:
    source: Source
    plan: Plan
    folder: str
    state: str | None = None
    sinks: Sequence[str] = ()
    shards: int | None = None
    beam_options: Sequence[str] = ()
    rebuild: bool = False
    detach: bool = False

    def engine(self, *, live: bool) -> "Engine":
        from .runners import Engine

        engine = Engine.of(self.beam_options, live=live, detach=self.detach)
        engine.check_reach([*self.source.paths(), self.folder, self.state])
        return engine

    def destination(self) -> Destination:
        return Destination(self.plan, self.folder, self.state, self.sinks, self.shards, rebuild=self.rebuild)


def checked_cutoff(plan: Plan, complete: bool, until: str | datetime | None, shards: int | None) -> Cutoff:
    if shards is not None and not (isinstance(shards, int) and 1 <= shards <= 65_535):
        raise UserError("--shards: use a number from 1 to 65535.")
    if until is None:
        return Cutoff(complete)
    if complete:
        raise UserError("Give `complete` or `until`, not both.")
    try:
        return Cutoff(until=plan.instant(datetime.fromisoformat(str(until))))
    except ValueError:
        raise UserError(f"--until {until}: write a time such as 2026-02-01T00:00:00Z.") from None


def threads() -> int:
    """How many a job in this process uses."""
    return min(os.cpu_count() or 1, 8)


@contextmanager
def laid_out(output: Output, shards: int, *, in_process: bool) -> Iterator[Layout]:
    """A job in this process may use its threads and its disk, which is cleared however the job ends."""
    layout, checkpoint = Layout(shards), output.checkpoint
    if checkpoint:
        layout = Layout(checkpoint.start.shards, first_step=checkpoint.start.step + 1, snapshots=checkpoint)
    if not in_process:
        yield layout
        return
    with ExitStack() as stack:
        if checkpoint:
            stack.enter_context(checkpoint.undone_if_refused())
        if checkpoint and storage.is_local(checkpoint.folder):
            # Beside the state, where the next run can clear up after a kill.
            spill = os.path.join(checkpoint.folder, ".peekproof-spill")
            shutil.rmtree(spill, ignore_errors=True)
            os.mkdir(spill)
        else:
            spill = tempfile.mkdtemp(prefix="peekproof-")
        stack.callback(shutil.rmtree, spill, ignore_errors=True)
        yield replace(
            layout, together=True, threads=threads(), spill=spill, progress=partial(note_shard, spill)
        )
