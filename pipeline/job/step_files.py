"""The files of one step: its rows, each comparison's latest row, and what the sinks must give back."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import IO, NamedTuple, cast

import pyarrow as pa
import pyarrow.parquet as pq

from ...transforms.steps.messages import Addressed
from ...transforms.steps.parcels import Parcel, unwrap
from ...transforms.tables.columns import Tables, replaced
from ...transforms.tables.results import EARLY, upgraded
from .. import storage
from ..output import formats, stored
from ..output.stored import Kind
from ..state.appending import RowAppender, Target, append_rejected
from ..state.checksums import Digest, DigestWriter
from ..state.published import Published


class Rows(NamedTuple):
    """What a step's rows leave behind. The first three have a table for each kind."""

    final: Tables  # each comparison's last row in the closed windows
    latest: Tables  # and in all windows
    replaced: Tables  # the provisional rows of the step before
    early: pa.Table


@dataclass
class StepFiles:
    """`place` gives the path at which to write a file of the output `folder`.

    `published` begins as the files of the earlier steps, and is kept up to date.
    """

    folder: str
    step: int
    place: Callable[[str], str]
    kinds: list[Kind]
    published: list[Published]
    digests: dict[str, Digest] = field(default_factory=dict)  # of the files written

    @contextmanager
    def create(self, name: str) -> Iterator[IO[bytes]]:
        with storage.create(self.place(name)) as file:
            writer = DigestWriter(file)
            yield cast(IO[bytes], writer)
        self.digests[name] = writer.digest

    def write_rows(self, parcels: list[Addressed], before: Tables, *, complete: bool) -> Rows:
        """`before` is `Rows.final` of the step before."""
        latest = {kind.name: _as_latest(before.get(kind.name), kind) for kind in self.kinds}
        early = [EARLY.empty_table()]
        with ExitStack() as writers:
            appenders = {
                kind.name: RowAppender(kind, self._files_of(kind.name), self._target, writers)
                for kind in self.kinds
            }

            def write(chosen: Iterable[Addressed], *, provisional: bool) -> None:
                for name, table in (item for each in chosen for item in unwrap(each.parcel).items()):
                    if name == "early":
                        early.append(table.select(EARLY.names).cast(EARLY))
                        continue
                    table = replaced(table, {"provisional": pa.repeat(provisional, len(table))})
                    block = formats.as_block(table, stored.KINDS[name])
                    appenders[name].write(block)
                    latest[name] = formats.with_latest(latest[name], block, stored.KINDS[name])

            write((each for each in parcels if not each.provisional), provisional=False)
            final = dict(latest)
            for appender in appenders.values():
                appender.begin_provisional()
            write((each for each in parcels if each.provisional), provisional=not complete)
        for name, appender in appenders.items():
            self._note(name, appender.files)
        old = {name: pa.concat_tables(it.replaced) for name, it in appenders.items() if it.replaced}
        return Rows(final, latest, old, pa.concat_tables(early))

    def write_rejected(self, parcels: list[Parcel]) -> None:
        files = self._files_of("rejected")
        if parcels or not files or files[-1].total > files[-1].final:
            self._note("rejected", append_rejected(files, map(unwrap, parcels), self._target))

    def write_latest(self, latest: Tables) -> None:
        for kind in self.kinds:
            rows = latest[kind.name].select(kind.schema.names).cast(kind.schema)
            self._write_sorted(rows, kind.identity[1:], kind.latest, kind.latest_csv)

    def write_early(self, rows: pa.Table) -> None:
        self._write_sorted(rows, ("experiment", "metric", "variant"), stored.EARLY_FILE, stored.EARLY_CSV)

    def write_removed(self, kind: Kind, old: Iterable[pa.Table]) -> None:
        """Writes the identities of those `old` rows that this step's files lack."""
        gone = _identities(kind, old)
        if len(gone):
            paths = [self.place(file.name) for file in self._files_of(kind.name) if file.step == self.step]
            new = _identities(kind, (read_identities(kind, path) for path in paths))
            gone = gone.join(new, ["window", *kind.identity[1:]], join_type="left anti")
        if len(gone):
            with self.create(kind.removed) as file:
                pq.write_table(gone.select(kind.identity), file)

    @property
    def _target(self) -> Target:
        return Target(self.folder, self.step, self.create)

    def _files_of(self, folder: str) -> list[Published]:
        return [file for file in self.published if file.folder == folder]

    def _note(self, folder: str, files: list[Published]) -> None:
        self.published = [file for file in self.published if file.folder != folder]
        for file in files:
            digest = self.digests.get(file.name)
            self.published.append(file._replace(**digest._asdict()) if digest else file)

    def _write_sorted(self, rows: pa.Table, order: Iterable[str], parquet: str, csv: str) -> None:
        rows = rows.sort_by([(name, "ascending") for name in order])
        with self.create(parquet) as file:
            pq.write_table(rows, file, write_page_checksum=True)
        with self.create(csv) as file:
            formats.write_csv(rows, file)


def read_identities(kind: Kind, path: str) -> pa.Table:
    with storage.open_file(path) as file:
        return stored.read_whole(pq.ParquetFile(file), list(kind.identity))


def _as_latest(saved: pa.Table | None, kind: Kind) -> pa.Table:
    return formats.block_schema(kind).empty_table() if saved is None else upgraded(saved)


def _identities(kind: Kind, tables: Iterable[pa.Table]) -> pa.Table:
    empty = kind.schema.empty_table().select(kind.identity)
    rows = pa.concat_tables([empty, *(table.select(kind.identity).cast(empty.schema) for table in tables)])
    # A join never matches a null, which is the window of a log without times.
    return rows.append_column("window", pa.array(formats.windows_of(rows)))
