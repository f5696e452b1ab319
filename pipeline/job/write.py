"""Stage 6: saves a step and publishes it. Each file appears whole, and summary.json comes last."""

import json
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import pyarrow as pa

from ...transforms.check.refusals import refuse_currencies
from ...transforms.check.roles import Present
from ...transforms.check.span import Span
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.steps.marks import Mark
from ...transforms.steps.messages import Message
from ...transforms.steps.parcels import frame, unwrap
from ...transforms.tables.columns import Tables
from ...transforms.tables.instants import FOREVER, iso
from ...transforms.tables.tally import Tally
from .. import storage
from ..connectors.sinks import Sink, deliver
from ..live.cursor import HEALTHY
from ..output import formats, limits, stored
from ..readers.learned import TALLY_GROUP, Learned
from ..state.checkpoint import Checkpoint
from ..state.checksums import Digest, damaged
from ..state.ledger import Ledger
from ..state.manifest import Json, Saved
from ..state.published import Published, as_table, migrated, published_by, row_files_in
from .step_files import Rows, StepFiles, read_identities

_SIDE_FILES = (  # which only some steps write
    *(name for kind in stored.KINDS.values() for name in (kind.latest, kind.latest_csv, kind.removed)),
    stored.LEDGER_FILE,
    stored.REFUSED_FILE,
)


@dataclass(frozen=True)
class Output:
    """`run` is written into the summary, so the launcher can tell that this job got to the end.

    With a `checkpoint`, a step's files are first saved with its state, and only then published.
    """

    folder: str
    plan: Plan
    present: Present
    run: str
    sinks: tuple[Sink, ...] = ()
    checkpoint: Checkpoint | None = None
    rebuilds: bool = False  # rows that the folder had, and this run lacks, also leave the sinks

    def catch_up(self, step: int) -> tuple[int, list[str]]:
        if not self.checkpoint or (saved := self.checkpoint.current()).step < step:
            return step, []
        self.publish(saved)
        return saved.step + 1, []

    def close(self, key: int, state: bytes | None, step: Message, mark: Mark) -> tuple[bytes, list[str]]:
        checkpoint = self.checkpoint
        before = checkpoint.before(step.step) if checkpoint else Saved("", 0)
        position = checkpoint.position_at(mark) if checkpoint else {}
        learned = Learned.of(position.get("learned")).with_tally(step.tally)
        step.tally.pop(TALLY_GROUP, None)
        tally = _sum(before.tally, step.tally)
        shown = _sum(tally, step.provisional_tally)
        refuse_currencies(shown)
        if mark.is_last and not state:  # a backfill, and not the end of a stream
            self._refuse_unusable(step, shown)

        ledger = Ledger.saved_in(checkpoint.folder, before) if checkpoint else Ledger()
        ledger.add(step.ledger)
        # The launcher may have taken rows that it reads again out of the span.
        earlier = checkpoint.start if checkpoint and before.step == checkpoint.start.step else before
        span = Span(**earlier.span) + step.span
        files, rows = self._write(step, mark, before)
        summary = self._summary(step.step, mark, shown, span, rows, ledger)
        if not checkpoint:
            self._clear(keep=files.digests)
            self._finish(files.published, summary)
            return frame({}, []), []

        with files.create(stored.LEDGER_FILE) as file:
            ledger.write(file)
        own = rows.final | {"early": rows.early, "published": as_table(files.published)}
        saved = checkpoint.commit(
            step.step,
            mark,
            tally,
            list(files.digests),
            summary,
            kept=step.saved | {"write": checkpoint.save("write", step.step, own)},
            span=vars(span),
            digests=files.digests,
            position=position | {"learned": learned.plain()} if "learned" in position else position,
        )
        self._publish(saved, files.published)
        return frame({}, []), []

    def publish(self, saved: Saved) -> None:
        """Copies a saved step to the output folder, as the next run must after a kill."""
        assert self.checkpoint
        for name, digest in saved.digests.items():
            if Digest.of_file(path := self.checkpoint.path(saved.step, name, saved.run)) != digest:
                raise damaged(path)
        state = self.checkpoint.open("", saved.kept["write"][0])
        self._publish(saved, published_by(saved, state, self.folder))

    def _publish(self, saved: Saved, published: list[Published]) -> None:
        assert self.checkpoint
        keep = {*saved.files, *(file.name for file in published)}
        if saved.step == saved.first:
            # Earlier results divide the windows among their files differently, so only one can be swapped.
            keep -= {file.name for file in published if stored.file_number(file.name) > 1}
            storage.delete(self._path(stored.SENT_FILE))  # the steps noted there were another state's
        self._clear(keep)
        sources = {
            self._path(name): self.checkpoint.path(saved.step, name, saved.run) for name in saved.files
        }
        storage.each(lambda target: storage.copy(sources[target], target), sorted(sources))
        self._finish(published, saved.summary)

    def _write(self, step: Message, mark: Mark, before: Saved) -> tuple[StepFiles, Rows]:
        checkpoint = self.checkpoint
        state: Tables = checkpoint.load("write", step.step) if checkpoint else {}
        published = published_by(before, state, self.folder)
        if not before.digests:
            published = list(migrated(published, before, self.folder))
        if "latest" in state:  # as format 1 called it
            state["results"] = state["latest"]
        has_segments = self.plan.has_segments or "segments" in state
        kinds = [stored.RESULT_ROWS, stored.SEGMENT_ROWS] if has_segments else [stored.RESULT_ROWS]
        place = partial(checkpoint.path, step.step) if checkpoint else self._path
        files = StepFiles(self.folder, step.step, place, kinds, published)

        replaces_all = self.sinks and self.rebuilds and before.is_empty
        old = {name: list(self._identities(kind)) for name, kind in stored.KINDS.items() if replaces_all}
        rows = files.write_rows(step.parcels, state, complete=mark.through == FOREVER)
        if not mark.is_last and mark.as_of is None:
            rows = rows._replace(early=state.get("early", rows.early))
        files.write_rejected(step.rejected)
        files.write_latest(rows.latest)
        files.write_early(rows.early)
        old |= {name: [table] for name, table in rows.replaced.items() if self.sinks}
        for name, tables in old.items():
            files.write_removed(stored.KINDS[name], tables)
        return files, rows

    def _identities(self, kind: stored.Kind) -> Iterator[pa.Table]:
        """Those of the rows that the folder has now."""
        for name in stored.our_files(self.folder, kind.name):
            with suppress(OSError, pa.ArrowException):  # a damaged file may be the reason for the rebuild
                yield read_identities(kind, self._path(name))

    def _summary(self, step: int, mark: Mark, tally: Tally, span: Span, rows: Rows, ledger: Ledger) -> Json:
        from ..output.summary import summarise  # it needs SciPy, which reading must not wait for

        summary = summarise(
            self.plan,
            self.present,
            tally,
            mark.through,
            live=not mark.is_last,
            span=span,
            latest=rows.latest["results"],
            notes=ledger.warnings(),
        )
        return summary | {
            "source": json.loads(mark.position or "{}").get("health", HEALTHY),
            "closed": iso(min(mark.closed, mark.through)) if self.checkpoint else None,
            "run": self.run,
            "step": step,
            "state": self.checkpoint.start.lineage if self.checkpoint else None,
        }

    def _finish(self, published: list[Published], summary: Json) -> None:
        deliver(self.sinks, self.folder, published, summary["state"], summary["step"])
        storage.write_bytes(self._path("summary.json"), json.dumps(summary, indent=2).encode())

    def _clear(self, keep: Collection[str]) -> None:
        """Deletes what other steps have left, such as those after a backup that has been restored."""
        names = {*row_files_in(self.folder), *_SIDE_FILES} - set(keep)
        storage.each(storage.delete, list(map(self._path, names)))

    def _path(self, name: str) -> str:
        return storage.join(self.folder, name)

    def _refuse_unusable(self, step: Message, whole: Tally) -> None:
        """Raises UserError if too few rows are usable. It keeps the rows at fault for the user to see."""
        path = self._path(stored.REFUSED_FILE)
        new = _sum(step.tally, step.provisional_tally)
        objection = limits.too_many_rejected(self.plan, new, whole, path)
        if objection := objection or limits.too_many_late(self.plan, new, path):
            with storage.create(path) as file:
                formats.write_rejected((it for each in step.rejected for it in unwrap(each).values()), file)
            raise UserError(objection)
        more_to_come = bool(self.checkpoint) and not self.rebuilds
        if objection := limits.nothing_to_analyse(self.plan, whole, more_to_come=more_to_come):
            raise UserError(objection)


def _sum(*tallies: Json) -> Tally:
    total = Tally()
    for tally in tallies:
        total.add(tally)
    return total
