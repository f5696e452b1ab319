"""Stage 6: saves a step and publishes it. Each file appears whole, and summary.json comes last."""

import json
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...transforms.check.refusals import refuse_currencies
from ...transforms.check.roles import Present
from ...transforms.check.span import Span
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.steps.marks import Mark
from ...transforms.steps.messages import SAVED, Message
from ...transforms.steps.parcels import frame, unwrap
from ...transforms.tables.columns import Tables
from ...transforms.tables.instants import FOREVER, iso
from ...transforms.tables.results import FORMAT_VERSION
from ...transforms.tables.tally import Tally
from .. import storage
from ..output import formats, limits, stored
from ..state.checkpoint import Checkpoint, Saved
from ..state.ledger import Ledger
from .step_files import StepFiles, identities

if TYPE_CHECKING:  # they import Beam, which a backfill puts off
    from ..connectors.bigquery import Table
    from ..connectors.sinks import Sink

_FOLDERS = (*stored.KINDS, "rejected")


@dataclass(frozen=True)
class Output:
    """`run` is written into the summary, so the launcher can tell that this job got to the end.

    With a `checkpoint`, a step's files are first saved with its state, and only then published.
    """

    folder: str
    plan: Plan
    present: Present
    run: str
    sinks: "tuple[Sink, ...]" = ()
    tables: "tuple[Table, ...]" = ()
    checkpoint: Checkpoint | None = None
    rebuilds: bool = False  # rows that the folder had, and this run lacks, also leave the sinks

    def catch_up(self, step: int) -> tuple[int, list[str]]:
        if not self.checkpoint or (saved := self.checkpoint.current()).step < step:
            return step, []
        self.publish(saved)
        return saved.step + 1, self._to_append(saved.files, owed=True)

    def close(self, key: int, state: bytes | None, step: Message, mark: Mark) -> tuple[bytes, list[str]]:
        from ..output.summary import summarise  # it needs SciPy, which reading must not wait for

        checkpoint, number = self.checkpoint, step.step
        before = checkpoint.before(number) if checkpoint else Saved("", 0)
        ledger = Ledger.saved_in(checkpoint.folder, before) if checkpoint else Ledger()
        ledger.take_from(step.tally)
        tally, span = Tally(before.tally), Span(**before.span) + step.span
        tally.add(step.tally)
        refuse_currencies(tally)
        if mark.is_last and not state:  # a backfill, and not the end of a stream
            self._refuse_unusable(step, tally)

        files, kept, latest = self._write(step, mark, before)
        shown = Tally(tally)
        shown.add(step.provisional_tally)
        summary = summarise(
            self.plan,
            self.present,
            shown,
            mark.through,
            live=not mark.is_last,
            span=span,
            latest=latest,
            notes=ledger.warnings(),
        )
        summary["source"] = json.loads(mark.position or "{}").get(
            "health", dict.fromkeys(["quiet_since", "unreachable_since"])
        )
        summary |= {"closed": iso(min(mark.closed, mark.through)) if checkpoint else None}
        summary |= {"run": self.run, "step": number, "state": checkpoint and checkpoint.start.lineage}
        if checkpoint:
            with files.create(stored.LEDGER_FILE) as file:
                ledger.write(file)
            saved = {
                name.removeprefix(SAVED): list(its) for name, its in shown.items() if name.startswith(SAVED)
            }
            saved["write"] = checkpoint.save("write", number, kept)
            self.publish(
                checkpoint.commit(number, mark, tally, files.names, summary, kept=saved, span=vars(span))
            )
        else:
            self._clear(keep=files.names)
            self._finish(files.names, summary)
        return frame({}, []), self._to_append(files.names, owed=not state)

    def _write(self, step: Message, mark: Mark, before: Saved) -> tuple[StepFiles, Tables, pa.Table]:
        """Gives the files, what the next step needs of this one, and the latest results."""
        checkpoint, number = self.checkpoint, step.step
        kinds = (
            [stored.RESULT_ROWS, stored.SEGMENT_ROWS] if self.plan.segment_columns else [stored.RESULT_ROWS]
        )
        files = StepFiles(number, partial(checkpoint.path, number) if checkpoint else self._path, kinds)
        kept = checkpoint.load("write", number) if checkpoint else {}
        if "latest" in kept:  # of the first format, which did not list its files
            done = [
                name
                for name in stored.our_files(self.folder, "results")
                if name < stored.step_file("results", number)
            ]
            kept = {"results": kept["latest"], "published": pa.table({"name": pa.array(done, pa.string())})}
        replacing = self._replaced(files, before)

        final, latest = files.write_rows(
            step.parcels, kept, first=before.is_empty, complete=mark.through == FOREVER
        )
        if step.rejected or before.is_empty:
            files.write_rejected(step.rejected)
        files.write_latest(latest)
        took_no_look = not mark.is_last and mark.as_of is None
        final = final | {"early": files.write_early(kept.get("early") if took_no_look else None)}
        for kind, old in replacing.items():
            files.write_removed(stored.KINDS[kind], old)
        published = kept["published"]["name"].to_pylist() if kept else []
        published += [
            name for kind in stored.KINDS if (name := stored.step_file(kind, number)) in files.names
        ]
        return (
            files,
            final | {"published": pa.table({"name": pa.array(published, pa.string())})},
            latest["results"],
        )

    def _replaced(self, files: StepFiles, before: Saved) -> Tables:
        """The identities of each kind's published rows that this step takes the place of."""
        if not (self.sinks or self.tables) or (before.is_empty and not self.rebuilds):
            return {}
        replaced = {}
        for kind in stored.KINDS.values():
            names = stored.our_files(self.folder, kind.name)
            if names := [
                it for it in names if before.is_empty or it == stored.step_file(kind.name, files.step)
            ]:
                replaced[kind.name] = identities(kind, map(self._path, names))
        return replaced

    def note_appended(self) -> None:
        if self.tables and self.checkpoint:
            self.checkpoint.note_appended()

    def publish(self, saved: Saved) -> None:
        """Copies a saved step to the output folder. After a kill, the next run does it again."""
        assert self.checkpoint
        if saved.step == saved.first:
            self._clear(keep=saved.files)
        else:
            self._upgrade(saved)
        for kind in stored.KINDS.values():
            for name in {stored.step_file(kind.name, saved.step), kind.removed} - set(saved.files):
                storage.delete(self._path(name))
        for name in saved.files:
            storage.copy(self.checkpoint.path(saved.step, name, saved.run), self._path(name))
        self._finish(saved.files, saved.summary)

    def _upgrade(self, saved: Saved) -> None:
        """Readers take a folder's columns from its first file, so every file gets today's."""
        shown = stored.summary_if_there(self.folder).get("format_version", 1)
        if shown < FORMAT_VERSION == saved.summary["format_version"]:
            for kind in stored.KINDS.values():
                for name in stored.our_files(self.folder, kind.name):
                    rows = stored.read_rows(self.folder, name)
                    with storage.create(self._path(name)) as file:
                        formats.write_rows([rows], file, kind)

    def _to_append(self, files: list[str], *, owed: bool) -> list[str]:
        """With `owed`, also all that an earlier job may not have appended."""
        if not self.tables:
            return []
        names = [kind.removed for kind in stored.KINDS.values() if kind.removed in files]
        for kind in stored.KINDS:
            done = stored.step_file(kind, self.checkpoint.appended() if owed and self.checkpoint else 0)
            names += [
                name
                for name in (stored.our_files(self.folder, kind) if owed else files)
                if name.startswith(f"{kind}/") and name > done
            ]
        return list(map(self._path, names))

    def _finish(self, files: list[str], summary: dict[str, Any]) -> None:
        for whole in self.sinks:
            for kind, sink in ((stored.RESULT_ROWS, whole), (stored.SEGMENT_ROWS, whole.for_segments())):
                for name in files:
                    if name.startswith(f"{kind.name}/") or name == kind.removed:
                        with storage.open_file(self._path(name)) as file:
                            send = sink.remove if name == kind.removed else sink.write
                            send(pq.ParquetFile(file).iter_batches())
        storage.delete(self._path(stored.REFUSED_FILE))
        storage.write_bytes(self._path("summary.json"), json.dumps(summary, indent=2).encode())

    def _clear(self, keep: list[str]) -> None:
        names = [name for folder in _FOLDERS for name in stored.our_files(self.folder, folder)]
        names += [
            name for kind in stored.KINDS.values() for name in (kind.latest, kind.latest_csv, kind.removed)
        ]
        for name in {*names, stored.LEDGER_FILE} - set(keep):
            storage.delete(self._path(name))

    def _path(self, name: str) -> str:
        return storage.join(self.folder, name)

    def _refuse_unusable(self, step: Message, whole: Tally) -> None:
        """Earlier results stay as they are, and the rows at fault are kept for the user to see."""
        path = self._path(stored.REFUSED_FILE)
        objection = limits.too_many_rejected(self.plan, step.tally, whole, path)
        if objection := objection or limits.too_many_late(self.plan, step.tally, path):
            with storage.create(path) as file:
                formats.write_rejected((unwrap(parcel)["rejected"] for parcel in step.rejected), file)
            raise UserError(objection)
        more_to_come = bool(self.checkpoint) and not self.rebuilds
        if objection := limits.nothing_to_analyse(self.plan, whole, more_to_come=more_to_come):
            raise UserError(objection)
