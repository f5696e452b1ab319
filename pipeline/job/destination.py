"""Where a run writes: its output folder, its saved state and its sinks, checked and locked."""

import os
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from ...transforms.check.roles import UNSEEN, Present
from ...transforms.errors import UserError, listing
from ...transforms.plan import Plan
from .. import storage
from ..connectors import sinks
from ..output import stored
from ..state.checkpoint import Checkpoint
from ..state.checksums import AFRESH
from ..state.ledger import Ledger
from ..state.locks import locked
from ..state.manifest import Json, Saved, UnreadableManifest, read_saved
from ..state.published import faulty, published_by, row_files_in
from ..state.resume import carried_on
from .write import Output


@dataclass
class Destination:
    """If the run replaces earlier results, `opened` sets `rebuild`, and says what they had `read`."""

    plan: Plan
    folder: str
    state: str | None
    sinks: Sequence[str]
    shards: int | None  # as the user gave it
    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    rebuild: bool = False
    read: Ledger = field(default_factory=Ledger)
    position: Json = field(default_factory=dict)  # in their source
    live: bool = False

    @cached_property
    def _sinks(self) -> "tuple[sinks.Sink, ...]":
        parsed = tuple(sinks.parse_sink(url, live=self.live) for url in self.sinks)
        for sink in [*parsed, *(sink.for_segments() for sink in parsed if self.plan.has_segments)]:
            sink.check()
        return parsed

    @contextmanager
    def opened(self, shards: int, source: str = "files") -> Iterator[Saved | None]:
        """Holds the locks. With `state`, gives what to carry on from, and publishes a step left half done."""
        _ = self._sinks  # a wrong one is refused before any folder is made
        with ExitStack() as locks:
            if self.state or not storage.is_local(self.folder) or os.path.isdir(self.folder):
                locks.enter_context(locked(storage.join(_writable(self.folder), ".peekproof")))
            if self.state:
                locks.enter_context(locked(_writable(self.state)))
            saved = self._read_saved()
            shown = stored.summary_if_there(self.folder)
            if not self.rebuild:
                self._check_owner(saved, shown)
                if saved and (resumed := self._resumed(saved, source, shown)):
                    yield replace(resumed, shards=self.shards or saved.shards)
                    return
                self.rebuild = saved is not None
            if self.rebuild:
                self._recall(saved, shown, source)
            start = saved or Saved(self.run, 0)
            fresh = Saved(start.lineage, self.shards or shards, start.step, position={"source": source})
            yield replace(fresh, first=start.step + 1, replaces=shown.get("state")) if self.state else None

    def output(self, present: Present, saved: Saved | None) -> Output:
        checkpoint = (
            Checkpoint.following(_writable(self.state), self.run, saved) if self.state and saved else None
        )
        return Output(
            _writable(self.folder), self.plan, present, self.run, self._sinks, checkpoint, self.rebuild
        )

    def _read_saved(self) -> Saved | None:
        try:
            return read_saved(self.state) if self.state else None
        except UnreadableManifest:
            if not self.rebuild:
                raise
            return None

    def _check_owner(self, saved: Saved | None, shown: Json) -> None:
        owner = shown.get("state")
        if not owner or (saved and owner in (saved.lineage, saved.replaces)):
            return
        found = (
            f"{self.state} holds {'another' if saved else 'none'}" if self.state else "no --state is given"
        )
        raise UserError(
            f"{self.folder}: holds the results of a saved state, and {found}. "
            f"Give that --state or another --output, {AFRESH}."
        )

    def _resumed(self, saved: Saved, source: str, shown: Json) -> Saved | None:
        """The state to carry on from, or None if the plan needs all the input to be read again."""
        assert self.state
        if saved.position["source"] != source:
            raise UserError(
                f"{self.state}: was saved from {saved.position['source']}. Give that input, {AFRESH}."
            )
        checkpoint = Checkpoint(self.state, self.run, saved)
        resumed = carried_on(checkpoint, self.plan)
        self._finish_publishing(checkpoint, shown)
        return resumed

    def _finish_publishing(self, checkpoint: Checkpoint, shown: Json) -> None:
        """Brings the output folder and the sinks up to the saved step, or raises UserError."""
        saved = checkpoint.start
        shown_step = shown["step"] if shown.get("state") == saved.lineage and "step" in shown else 0
        if shown_step > saved.step:
            raise UserError(
                f"{self.folder}: holds later results than {self.state}. "
                f"Restore both from the same backup, {AFRESH}."
            )
        published = published_by(saved, checkpoint.open("", saved.kept["write"][0]), self.folder)
        # The state has copies of the last step's files, and only of those. Rejected rows may be cleared away.
        digests = {name: saved.digests.get(name) for name in saved.files}
        digests |= {file.name: file.digest for file in reversed(published) if file.folder != "rejected"}
        wrong = faulty(self.folder, digests)
        if lost := [name for name in wrong if name not in saved.files]:
            what = (
                f"has lost or changed {listing(lost, 3)}" if shown else f"lacks the results of {self.state}"
            )
            raise UserError(
                f"{self.folder}: {what}. Give the same --output as before, or restore it, {AFRESH}."
            )
        if self._sinks and not saved.digests:
            self._note_earlier_sinks(saved, shown_step)
        strays = row_files_in(self.folder) - {file.name for file in published}
        if wrong or strays or shown != saved.summary:
            self.output(UNSEEN, saved).publish(saved)
        else:
            sinks.deliver(self._sinks, self.folder, published, saved.lineage, saved.step)

    def _note_earlier_sinks(self, saved: Saved, shown_step: int) -> None:
        """Formats 1 and 2 took every sink to have each published step, unless `appended` said less."""
        assert self.state
        appended = storage.read_if_there(storage.join(self.state, "appended"))
        step = min(shown_step, int(appended)) if appended and appended.isdigit() else shown_step
        steps = dict.fromkeys(map(str, self._sinks), step) | sinks.sent_steps(self.folder, saved.lineage)
        sinks.note_sent(self.folder, saved.lineage, steps)

    def _recall(self, saved: Saved | None, shown: Json, source: str) -> None:
        """Finds out what the results to be replaced had read. The output folder has a copy of the ledger."""
        if saved and (saved.position["source"] != source or not saved.summary["rows_used"]):
            return
        self.position = saved.position if saved else {}
        copy = storage.join(self.folder, stored.LEDGER_FILE)
        if saved and self.state:
            with suppress(UserError):
                self.read = Ledger.saved_in(self.state, saved)
                return
        # With both damaged, nothing tells which files are gone, and the rebuild is the only way on.
        if shown.get("state"):
            with suppress(UserError):
                self.read = Ledger.read(copy)


def _writable(folder: str) -> str:
    if not storage.is_local(folder):
        return folder
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise UserError(
            f"{folder}: cannot write there ({error.strerror}). Give a folder that you may write to."
        ) from None
    return os.path.abspath(folder)
