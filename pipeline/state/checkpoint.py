"""Saved state. A step's files are written first; replacing state.json then commits them all at once."""

import json
import re
import struct
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from ...transforms.errors import UserError
from ...transforms.steps.marks import Mark
from ...transforms.steps.parcels import read_tables, write_tables
from ...transforms.tables.columns import Tables
from ...transforms.tables.layers import is_layer, verified
from ...transforms.tables.tally import Tally
from .. import storage
from .checksums import AFRESH, PagedFile, damaged, write_paged
from .manifest import Json, Saved, UnreadableManifest, file_name, read_saved, write_saved

__all__ = ["AFRESH", "Checkpoint", "Saved"]

_NOBODY = "nobody"
_OWN_FILE = 1 << 14  # bytes from which a layer is not saved again with each head
_STEP_FILE = re.compile(r"\.?step-(\d{9})-([0-9a-f]{32})-")
_PAGED = ".paged"  # ends the name of a file with checksums, which formats 1 and 2 lack


@dataclass(frozen=True)
class Checkpoint:
    """One run's use of a state folder. Its files carry its name, so a killed run's are never mistaken.

    No lock reaches a job that is still running on a cluster, so the file `owner` shuts it out. A run's
    workers take that over from `previous`; a job that never starts thus leaves the earlier one running.
    """

    folder: str
    run: str
    start: Saved
    previous: str | None = None
    _layers: dict[str, dict[str, pa.Table]] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def following(cls, folder: str, run: str, start: Saved) -> "Checkpoint":
        path = storage.join(folder, "owner")
        if not (owner := storage.read_if_there(path)):
            storage.write_bytes(path, owner := _NOBODY.encode())
        return cls(folder, run, start, owner.decode(errors="replace"))

    def path(self, step: int, name: str, run: str = "") -> str:
        return storage.join(self.folder, file_name(step, run or self.run, name))

    def claim(self) -> None:
        storage.write_bytes(storage.join(self.folder, "owner"), self.run.encode())

    def current(self) -> Saved:
        """For the job's workers alone, since it claims the state."""
        owner = (storage.read_if_there(storage.join(self.folder, "owner")) or b"").decode(errors="replace")
        if not owner:
            raise UserError(f"{self.folder}: the workers cannot see it. Use a folder that they all share.")
        if owner == self.previous:
            self.claim()
        elif owner != self.run:
            raise UserError(f"{self.folder}: a later run has taken it over. Cancel this one.")
        saved = self._last_saved()
        if not saved or (self.start.is_empty and saved.step == self.start.step):
            return self.start
        if (saved.lineage, saved.first) != (self.start.lineage, self.start.first):
            raise UserError(f"{self.folder}: an earlier job was still writing to it. Run the command again.")
        return saved

    def committed(self) -> int:
        return self.current().step

    def before(self, step: int) -> Saved:
        saved = self.current()
        if saved.step != step - 1:
            raise RuntimeError(
                f"step {step} follows saved step {saved.step}; run the command again to carry on"
            )
        return saved

    def heads(self, stage: str, step: int) -> list[str]:
        kept = self.before(step).kept
        count = sum(name.startswith(f"{stage}-") for name in kept)
        return [kept[f"{stage}-{shard}"][0] for shard in range(count)]

    def load(self, name: str, step: int) -> Tables:
        """The state that `step` begins with."""
        files = self.before(step).kept.get(name)
        return self.open(name, files[0]) if files else {}

    def open(self, name: str, head: str) -> Tables:
        """The state that `head` names. On a disk, a layer's pages are read and verified only as needed."""
        header, inline = self._read(head)
        files = header.get("layers", {})
        held = self._layers.get(name, {})
        layers = {file: held[file] if file in held else self._read_layer(file) for file in files.values()}
        if name:
            self._layers[name] = layers
        order = header.get("order", inline)
        return {table: layers[files[table]] if table in files else inline[table] for table in order}

    def save(self, name: str, step: int, state: Tables) -> list[str]:
        """Writes the layers that are new, and a head with all else."""
        held = self._layers.get(name, {})
        known = {id(table): file for file, table in held.items() if file.endswith(_PAGED)}
        files = {}
        for own, table in state.items():
            if id(table) in known:
                files[own] = known[id(table)]
            elif is_layer(table) and table.nbytes >= _OWN_FILE:
                files[own] = self._write(step, f"{name}-{uuid.uuid4().hex[:8]}", {"layer": verified(table)})
        inline = {own: table for own, table in state.items() if own not in files}
        head = self._write(step, name, inline, packed=True, layers=files, order=list(state))
        if storage.is_local(self.folder):
            self._layers.pop(name, None)
        else:  # a live run must not download them at every step
            self._layers[name] = {file: state[own] for own, file in files.items()}
        return [head, *files.values()]

    def position_at(self, mark: Mark) -> Json:
        """How far the source has read. A live source says so in each mark, and a backfill beforehand."""
        return json.loads(mark.position) if mark.position else self.start.position

    def commit(
        self, step: int, mark: Mark, tally: Tally, files: list[str], summary: Json, **more: Any
    ) -> Saved:
        """Saves the step for good, and deletes what it no longer needs. `more` are other fields of Saved."""
        more.setdefault("position", self.position_at(mark))
        saved = replace(
            self.start,
            step=step,
            run=self.run,
            closed=min(mark.closed, mark.through),
            latest=mark.latest,
            tally=tally.plain(),
            files=files,
            summary=summary,
            **more,
        )
        storage.flush(self.folder)
        self.before(step)
        write_saved(self.folder, saved)
        storage.flush(self.folder)
        needed = {file for kept in saved.kept.values() for file in kept}
        needed |= {file_name(step, self.run, name) for name in files}
        stale = []
        for name in set(storage.names(self.folder)) - needed:
            # This run's later steps may be under way already.
            if (found := _STEP_FILE.match(name)) and (int(found[1]) <= step or found[2] != self.run):
                stale.append(storage.join(self.folder, name))
        storage.each(storage.delete, stale)
        return saved

    @contextmanager
    def undone_if_refused(self) -> Iterator[None]:
        """A run that ends before its first commit leaves the folder as it found it."""
        try:
            yield
        except (UserError, KeyboardInterrupt):
            if (self._last_saved() or self.start).step == self.start.step:
                for name in storage.names(self.folder):
                    if (found := _STEP_FILE.match(name)) and found[2] == self.run:
                        storage.delete(storage.join(self.folder, name))
                if storage.read_if_there(path := storage.join(self.folder, "owner")) == self.run.encode():
                    storage.write_bytes(path, (self.previous or _NOBODY).encode())
            raise

    def _last_saved(self) -> Saved | None:
        try:
            return read_saved(self.folder)
        except UnreadableManifest:
            if self.start.is_empty:  # a rebuild is about to replace it
                return None
            raise

    def _read(self, file: str) -> tuple[Json, Tables]:
        path = storage.join(self.folder, file)
        with _noticing_damage(path):
            if not file.endswith(_PAGED):
                return read_tables(storage.mapped(path))
            paged = PagedFile(path, file)
            paged.verify()
            return read_tables(paged.data)

    def _read_layer(self, file: str) -> pa.Table:
        if not file.endswith(_PAGED):
            return self._read(file)[1]["layer"]
        path = storage.join(self.folder, file)
        with _noticing_damage(path):
            paged = PagedFile(path, file)
            layer = read_tables(paged.data)[1]["layer"]
            paged.verify_lazily(layer)
        return layer

    def _write(self, step: int, name: str, tables: Tables, **options: Any) -> str:
        buffer = pa.BufferOutputStream()
        write_tables(tables, buffer, **options)
        name = file_name(step, self.run, name + _PAGED)
        with storage.create(storage.join(self.folder, name)) as file:
            write_paged(buffer.getvalue(), file, name)
        return name


@contextmanager
def _noticing_damage(path: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, struct.error, pa.ArrowException):
        raise damaged(path) from None
