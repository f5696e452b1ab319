"""The files of one step: its rows, each comparison's latest row, and what the sinks must give back."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass, field
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

from ...transforms.steps.messages import Addressed
from ...transforms.steps.parcels import Parcel, unwrap
from ...transforms.tables.columns import Tables, replaced
from ...transforms.tables.results import EARLY, upgraded
from .. import storage
from ..output import formats, stored
from ..output.stored import Kind


@dataclass
class StepFiles:
    """`place` gives the path at which to write a file of the output folder, and `names` are those written."""

    step: int
    place: Callable[[str], str]
    kinds: list[Kind]
    names: list[str] = field(default_factory=list)
    early: list[pa.Table] = field(default_factory=list)  # the early look's rows that `write_rows` has met

    def create(self, name: str) -> AbstractContextManager[IO[bytes]]:
        self.names.append(name)
        return storage.create(self.place(name))

    def write_rows(
        self, parcels: list[Addressed], latest: Tables, *, first: bool, complete: bool
    ) -> tuple[Tables, Tables]:
        """Gives each kind's latest rows of the closed windows, and of all windows."""
        before = {
            kind.name: upgraded(latest[kind.name])
            if kind.name in latest
            else formats.block_schema(kind).empty_table()
            for kind in self.kinds
        }
        final = self._write(
            self.step, [it.parcel for it in parcels if not it.provisional], before, always=first
        )
        # Provisional rows take the next step's name, so that step replaces them in one move.
        open_ones = [it.parcel for it in parcels if it.provisional]
        return final, self._write(self.step + 1, open_ones, final, provisional=not complete)

    def _write(
        self,
        step: int,
        parcels: list[Parcel],
        latest: Tables,
        *,
        always: bool = False,
        provisional: bool = False,
    ) -> Tables:
        writers: dict[str, formats.RowWriter] = {}
        with ExitStack() as files:

            def writer(name: str) -> formats.RowWriter:
                if name not in writers:
                    file = files.enter_context(self.create(stored.step_file(name, step)))
                    writers[name] = files.enter_context(
                        closing(formats.RowWriter(file, stored.KINDS[name], latest[name]))
                    )
                return writers[name]

            for kind in self.kinds if always else ():
                writer(kind.name)
            for name, block in (item for parcel in parcels for item in unwrap(parcel).items()):
                if name == "early":
                    self.early.append(block.select(EARLY.names).cast(EARLY))
                else:
                    writer(name).write(replaced(block, {"provisional": pa.repeat(provisional, len(block))}))
        return latest | {name: each.latest for name, each in writers.items()}

    def write_rejected(self, parcels: Iterable[Parcel]) -> None:
        with self.create(stored.step_file("rejected", self.step)) as file:
            formats.write_rejected((unwrap(parcel)["rejected"] for parcel in parcels), file)

    def write_latest(self, latest: Tables) -> None:
        for kind in self.kinds:
            order = [(name, "ascending") for name in kind.identity[1:]]
            rows = latest[kind.name].select(kind.schema.names).cast(kind.schema).sort_by(order)
            with self.create(kind.latest) as file:
                pq.write_table(rows, file)
            with self.create(kind.latest_csv) as file:
                formats.write_csv(rows, file)

    def write_early(self, kept: pa.Table | None) -> pa.Table:
        """Writes and gives the `kept` early look, or else this step's."""
        rows = pa.concat_tables([EARLY.empty_table(), *self.early]) if kept is None else kept
        rows = rows.sort_by([(name, "ascending") for name in ("experiment", "metric", "variant")])
        with self.create(stored.EARLY_FILE) as file:
            pq.write_table(rows, file)
        with self.create(stored.EARLY_CSV) as file:
            formats.write_csv(rows, file)
        return rows

    def write_removed(self, kind: Kind, old: pa.Table) -> None:
        """Those of the `old` identities that this step's files lack."""
        new = identities(kind, (self.place(name) for name in self.names if name.startswith(f"{kind.name}/")))
        gone = old.join(new, ["window", *kind.identity[1:]], join_type="left anti")
        if len(gone):
            with self.create(kind.removed) as file:
                pq.write_table(gone.select(kind.identity), file)


def identities(kind: Kind, paths: Iterable[str]) -> pa.Table:
    tables = [kind.schema.empty_table().select(kind.identity)]
    for path in paths:
        with storage.open_file(path) as file:
            tables.append(pq.ParquetFile(file).read(list(kind.identity)).cast(tables[0].schema))
    rows = pa.concat_tables(tables)
    # A join never matches a null, which is the window of a log without times.
    return rows.append_column("window", rows["window_end"].cast(pa.int64()).fill_null(0))
