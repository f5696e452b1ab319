"""Saved state. A step's files are written first; replacing state.json then commits them all at once."""

import json
import re
import struct
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pyarrow as pa

from ...transforms.check.span import STRAY_GAP, Span, Stretch
from ...transforms.errors import UserError
from ...transforms.steps.marks import Mark
from ...transforms.steps.parcels import read_tables, write_tables
from ...transforms.tables.columns import Tables
from ...transforms.tables.instants import BEGINNING
from ...transforms.tables.layers import is_layer
from ...transforms.tables.tally import Tally
from .. import storage

FORMAT_VERSION = 3
AFRESH = "or start afresh with --rebuild"
_MANIFEST = "state.json"
_NOBODY = "nobody"
_OWN_FILE = 1 << 14  # bytes from which a layer is not saved again with each head
_STEP_FILE = re.compile(r"\.?step-(\d{9})-([0-9a-f]{32})-")


@dataclass(frozen=True)
class Saved:
    """What state.json holds. `lineage` ties the state to the output folder that it has written."""

    lineage: str
    shards: int
    step: int = 0
    run: str = ""
    closed: int = BEGINNING
    latest: int = BEGINNING
    position: dict[str, Any] = field(default_factory=dict)
    tally: dict[str, Any] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)  # what the step publishes
    summary: dict[str, Any] = field(default_factory=dict)
    kept: dict[str, list[str]] = field(default_factory=dict)  # each shard's head, and then its layers
    span: dict[str, Any] = field(default_factory=dict)
    first: int = 1  # the step that began from nothing; a rebuild moves it on
    replaces: str | None = None  # the lineage whose results a rebuild was allowed to replace

    @property
    def is_empty(self) -> bool:
        return self.step < self.first


def read_saved(folder: str) -> Saved | None:
    path = storage.join(folder, _MANIFEST)
    if (manifest := storage.read_if_there(path)) is None:
        return None
    try:
        data = json.loads(manifest)
        if (version := data.pop("format_version")) > FORMAT_VERSION:
            raise UserError(
                f"{path}: has format {version}, and this release reads {FORMAT_VERSION}. Upgrade it."
            )
        return _from_format_1(Saved(**data)) if version == 1 else Saved(**data)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UserError(f"{path}: is not peekproof's saved state. Give --state an empty folder.") from None


def _from_format_1(saved: Saved) -> Saved:
    """It had one file for each shard, found by its name, and did not know where its rows lie."""
    later = range(max(1, saved.shards // 4))
    names = [f"attribute-{shard}" for shard in range(saved.shards)] + ["write"]
    names += [f"{stage}-{shard}" for stage in ("accumulate", "compare", "correct") for shard in later]
    stray = saved.closed > BEGINNING and saved.latest > saved.closed + STRAY_GAP
    end, rows = saved.closed if stray else saved.latest, saved.tally.get("rows", {}).get("read", 0)
    span = Span([Stretch(end, end, rows)] if end > BEGINNING else [])
    return replace(
        saved, kept={name: [_file(saved.step, saved.run, name)] for name in names}, span=vars(span)
    )


def _file(step: int, run: str, name: str) -> str:
    return f"step-{step:09}-{run}-{name.replace('/', '-')}"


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
        return cls(folder, run, start, owner.decode())

    def path(self, step: int, name: str, run: str = "") -> str:
        return storage.join(self.folder, _file(step, run or self.run, name))

    def claim(self) -> None:
        storage.write_bytes(storage.join(self.folder, "owner"), self.run.encode())

    def current(self) -> Saved:
        """For the job's workers alone, since it claims the state."""
        owner = (storage.read_if_there(storage.join(self.folder, "owner")) or b"").decode()
        if not owner:
            raise UserError(f"{self.folder}: the workers cannot see it. Use a folder that they all share.")
        if owner == self.previous:
            self.claim()
        elif owner != self.run:
            raise UserError(f"{self.folder}: a later run has taken it over. Cancel this one.")
        saved = read_saved(self.folder)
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
        """On a disk, only the pages of a layer that are looked at get read."""
        header, inline = self._read(head)
        files, held = header.get("layers", {}), self._layers.get(name, {})
        layers = {
            file: held[file] if file in held else self._read(file)[1]["layer"] for file in files.values()
        }
        if name:
            self._layers[name] = layers
        order = header.get("order", inline)
        return {table: layers[files[table]] if table in files else inline[table] for table in order}

    def save(self, name: str, step: int, state: Tables) -> list[str]:
        """Writes the layers that are new, and a head with all else."""
        known = {id(table): file for file, table in self._layers.get(name, {}).items()}
        files = {}
        for own, table in state.items():
            if id(table) in known:
                files[own] = known[id(table)]
            elif is_layer(table) and table.nbytes >= _OWN_FILE:
                files[own] = self._write(step, f"{name}-{uuid.uuid4().hex[:8]}", {"layer": table})
        inline = {own: table for own, table in state.items() if own not in files}
        head = self._write(step, name, inline, packed=True, layers=files, order=list(state))
        if storage.is_local(self.folder):
            self._layers.pop(name, None)
        else:  # a live run must not download them at every step
            self._layers[name] = {file: state[own] for own, file in files.items()}
        return [head, *files.values()]

    def commit(
        self, step: int, mark: Mark, tally: Tally, files: list[str], summary: dict[str, Any], **more: Any
    ) -> Saved:
        saved = replace(
            self.start,
            step=step,
            run=self.run,
            closed=min(mark.closed, mark.through),
            latest=mark.latest,
            position=json.loads(mark.position) if mark.position else self.start.position,
            tally=tally.plain(),
            files=files,
            summary=summary,
            **more,
        )
        storage.flush(self.folder)
        self.before(step)
        manifest = json.dumps({"format_version": FORMAT_VERSION, **asdict(saved)})
        storage.write_bytes(storage.join(self.folder, _MANIFEST), manifest.encode())
        storage.flush(self.folder)
        needed = {file for kept in saved.kept.values() for file in kept}
        needed |= {_file(step, self.run, name) for name in files}
        for name in set(storage.names(self.folder)) - needed:
            # Later steps may be under way already.
            if (found := _STEP_FILE.match(name)) and int(found[1]) <= step:
                storage.delete(storage.join(self.folder, name))
        return saved

    @contextmanager
    def undone_if_refused(self) -> Iterator[None]:
        """A run that ends before its first commit leaves the folder as it found it."""
        try:
            yield
        except (UserError, KeyboardInterrupt):
            if (read_saved(self.folder) or self.start).step == self.start.step:
                for name in storage.names(self.folder):
                    if (found := _STEP_FILE.match(name)) and found[2] == self.run:
                        storage.delete(storage.join(self.folder, name))
                if storage.read_if_there(path := storage.join(self.folder, "owner")) == self.run.encode():
                    storage.write_bytes(path, (self.previous or _NOBODY).encode())
            raise

    def appended(self) -> int:
        """The last step whose rows are known to be in BigQuery."""
        return int(storage.read_if_there(storage.join(self.folder, "appended")) or 0)

    def note_appended(self) -> None:
        storage.write_bytes(storage.join(self.folder, "appended"), b"%d" % self.committed())

    def _read(self, file: str) -> tuple[dict[str, Any], Tables]:
        path = storage.join(self.folder, file)
        try:
            return read_tables(storage.mapped(path))
        except (OSError, ValueError, struct.error):
            raise UserError(f"{path}: is missing or damaged. Restore it, {AFRESH}.") from None

    def _write(self, step: int, name: str, tables: Tables, **options: Any) -> str:
        with storage.create(self.path(step, name)) as file:
            write_tables(tables, file, **options)
        return _file(step, self.run, name)
