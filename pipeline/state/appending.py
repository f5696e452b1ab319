"""Adds a step's rows to the files of results/, segments/ and rejected/, so that those stay few.

Files are never merged, because no store can swap several files for one in a single move. Instead the last
file is written again with the new rows, until it is full. A window belongs to one file for good, provisional
or not. So whichever files a reader or a kill finds replaced, each row is there once.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...transforms.tables.columns import Tables, select
from .. import storage
from ..output import formats, stored
from .checksums import Digest, read_verified
from .published import Published

FULL_ROWS = 25_000  # final ones; a small step rewrites at most so many
FULL_BYTES = 1 << 21  # of rejected rows


class Target(NamedTuple):
    """The output `folder` that has the earlier files, and how this `step` creates one by its name there."""

    folder: str
    step: int
    create: Callable[[str], AbstractContextManager[IO[bytes]]]


def _next_file(kind: str, files: list[Published]) -> Published:
    if not files:
        return Published(stored.step_file(kind, 1))
    name = stored.step_file(kind, stored.file_number(files[-1].name) + 1)
    return Published(name, last_window=files[-1].last_window)


class RowAppender:
    """Takes one kind's final rows, and then its provisional ones. `writers` closes the files.

    Attributes:
        files: Every file of the kind, though with a stale digest if this step writes it.
        replaced: The provisional rows that the earlier step had published.
    """

    def __init__(self, kind: stored.Kind, files: list[Published], target: Target, writers: ExitStack) -> None:
        self.files = list(files) or [_next_file(kind.name, [])]
        self.replaced: list[pa.Table] = []
        self._kind = kind
        self._target = target
        self._stack = writers
        self._writers: dict[int, pq.ParquetWriter] = {}
        self._is_final = True
        self._last_is_full = self.files[-1].final >= FULL_ROWS
        for at, file in enumerate(self.files):
            if not files or file.total > file.final:
                self._open(at)

    def begin_provisional(self) -> None:
        self._is_final = False
        self._last_is_full = self.files[-1].final >= FULL_ROWS

    def write(self, block: pa.Table) -> None:
        """`block` has the kind's `formats.block_schema`."""
        windows = formats.windows_of(block)
        if self._last_is_full and (windows > self.files[-1].last_window).any():
            self.files.append(_next_file(self._kind.name, self.files))
            self._last_is_full = False
        places = np.searchsorted([file.last_window for file in self.files[:-1]], windows)
        for at in np.flatnonzero(np.bincount(places)).tolist():
            if at not in self._writers:
                self._open(at)
            chosen = places == at
            rows = select(block, chosen)
            self._writers[at].write_table(rows)
            file = self.files[at]
            self.files[at] = file._replace(
                final=file.final + len(rows) * self._is_final,
                total=file.total + len(rows),
                last_window=int(windows.max(where=chosen, initial=file.last_window)),
            )

    def _open(self, at: int) -> None:
        file = self.files[at]
        created = self._stack.enter_context(self._target.create(file.name))
        self._writers[at] = self._stack.enter_context(formats.row_writer(created, self._kind))
        if file.total:
            data = read_verified(storage.join(self._target.folder, file.name), file.digest)
            rows = formats.from_parquet(data, self._kind)
            self._writers[at].write_table(rows.slice(0, file.final))
            self.replaced.append(rows.slice(file.final))
        self.files[at] = file._replace(step=self._target.step, earlier=file.final, total=file.final)


def append_rejected(files: list[Published], tables: Iterable[Tables], target: Target) -> list[Published]:
    """Adds the rows that `tables` have under "rejected" and "provisional". Gives all the files."""
    files = list(files)
    provisional = []

    def final() -> Iterator[pa.Table]:
        for each in tables:
            if "provisional" in each:
                provisional.append(each["provisional"])
            if "rejected" in each:
                yield each["rejected"]

    earlier = _final_bytes(files[-1], target) if files else b""
    if len(earlier) >= FULL_BYTES and files[-1].total > files[-1].final:
        files[-1] = _rewrite(files[-1], earlier, [], [], target)
    if not files or len(earlier) >= FULL_BYTES:
        files.append(_next_file("rejected", files))
        earlier = b""
    files[-1] = _rewrite(files[-1], earlier, final(), provisional, target)
    return files


def _final_bytes(file: Published, target: Target) -> bytes:
    """No result depends on rejected rows, so the user may have deleted or edited them."""
    data = storage.read_if_there(storage.join(target.folder, file.name)) or b""
    return data[: file.final] if Digest.of(data) == file.digest else data


def _rewrite(
    file: Published, earlier: bytes, final: Iterable[pa.Table], provisional: list[pa.Table], target: Target
) -> Published:
    with target.create(file.name) as created:
        size = created.write(earlier) + formats.write_rejected(final, created)
        total = size + formats.write_rejected(provisional, created)
    return file._replace(step=target.step, final=size, total=total)
