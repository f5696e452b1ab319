"""Files, folders and globs as a source, on a disk or in an object store."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Cutoff
from .. import storage
from ..job.destination import Destination
from ..job.examining import Examination
from ..job.intake import take_in
from ..job.parallel import read_in_parallel
from ..job.reading import PartReader
from ..job.source import Backlog, Sample, Source
from ..readers import sampling
from ..readers.files import File
from ..readers.parts import Part, list_inputs
from ..readers.rules import overrides_for
from ..state.checkpoint import Checkpoint, Saved
from . import NO_PLAN, lakes, refuse_keys

if TYPE_CHECKING:
    import apache_beam as beam


def source(inputs: Sequence[str], plan: Plan) -> Source:
    if tables := lakes.in_folders(inputs, plan):
        return tables
    refuse_keys(plan, "Files", "tables")
    return Files(inputs, plan)


@dataclass
class Files(Source):
    inputs: Sequence[str]
    plan: Plan
    listed: list[File] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # a warning for each file that is no part of the log
    can_backfill = can_resume = can_follow = True

    def __str__(self) -> str:
        return "files"

    def paths(self) -> Sequence[str]:
        return self.inputs

    def check(self, *, live: bool) -> None:
        if not live:
            self.listed = list_inputs(self.inputs, self.plan, skipped=self.skipped)
        for place in filter(storage.is_local, self.inputs) if live else ():
            if not os.path.exists(place) and not glob.has_magic(place):
                raise UserError(f"{place}: no such file or folder. Check the path, or create it first.")

    def sample(self, rows: int, most: int = 20) -> list[Sample]:
        return _samples(self.inputs, self.plan, rows, most)

    @contextmanager
    def backlog(
        self, destination: Destination, saved: Saved | None, cutoff: Cutoff, *, in_process: bool
    ) -> Iterator[Backlog]:
        intake = take_in(self.listed, self.skipped, destination, saved, complete=cutoff.complete)
        pieces = (piece for part in intake.work if isinstance(part, Part) for piece in part.pieces)
        whole = list(dict.fromkeys(piece.file for piece in pieces if not piece.file.start))

        def read(layout: Layout) -> AbstractContextManager["beam.PTransform"]:
            closed = Saved("", 0, closed=saved.closed) if saved else None
            reader = PartReader(self.plan, intake.present, cutoff, layout, closed)
            examination = Examination(partial(_samples_of, whole, self.plan), self.plan, layout)
            return read_in_parallel(reader.read, [examination, *intake.work], layout)

        yield Backlog(
            read,
            intake.present,
            parts=intake.parts,
            size=sum(file.size for file in self.listed),
            resumed=replace(saved, position=intake.position) if saved else None,
            is_new=intake.news,
        )

    def follow(self, layout: Layout, checkpoint: Checkpoint) -> "beam.PTransform":
        from ..live.folder import FileFeed
        from ..live.source import read_feed

        places = [os.path.abspath(place) if storage.is_local(place) else place for place in self.inputs]
        return read_feed(FileFeed(places, self.plan, checkpoint), self.plan, layout, checkpoint)


def _samples(inputs: Sequence[str], plan: Plan, rows: int, most: int) -> list[Sample]:
    return [
        Sample(each.file.name, each.table, overrides_for(each.file, plan), each.headed)
        for each in sampling.sample(inputs, None if plan is NO_PLAN else plan, rows=rows, files=most)
    ]


def _samples_of(files: Sequence[File], plan: Plan, rows: int, most: int) -> list[Sample]:
    chosen = sampling.varied([file for file in files if not file.assignments], most) if files else []
    return _samples(list(dict.fromkeys(file.path for file in chosen)), plan, rows, most) if chosen else []
