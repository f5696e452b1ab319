"""Checks a job, takes its locks, and runs it as a backfill or live."""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import apache_beam as beam
import fasteners

from ..transforms.errors import UserError
from ..transforms.horizon import Horizon
from ..transforms.instants import iso
from ..transforms.layout import Layout
from ..transforms.plan import Plan
from ..transforms.roles import Present, check_columns, wanted
from . import storage, stored
from .checkpoint import Checkpoint, Saved, read_saved
from .job import PartReader, wire
from .kafka import Topic
from .live.feeds import LIVE, FileFeed, KafkaFeed
from .live.source import read_live
from .live.watch import watch
from .progress import progress
from .readers.files import File
from .readers.parts import list_inputs, survey
from .resume import AFRESH, check_plan, fingerprint, unread
from .runners import make_pipeline
from .write import Output

_SHARD_BYTES = 1 << 26  # of input; a shard is folded in memory


@dataclass(frozen=True)
class Job:
    """Both ways to run raise UserError for what the user can mend."""

    inputs: Sequence[str]
    plan: Plan
    folder: str
    state: str | None = None
    sinks: Sequence[str] = ()
    shards: int | None = None
    beam_options: Sequence[str] = ()
    run: str = field(default_factory=lambda: uuid.uuid4().hex)

    def backfill(self, horizon: Horizon) -> bool:
        """Analyses the files there are. Gives False if saved state leaves nothing to do."""
        pipeline, in_process = make_pipeline(self.beam_options)
        files = list_inputs(self.inputs, self.plan)
        with self._resumed(self.state, files) as saved:
            position = deepcopy(saved.position) if saved else {}
            files = unread(files, position.setdefault("files", {}))
            files = [replace(file, serial=at) for at, file in enumerate(files, len(position["files"]))]
            parts, columns = survey(files, self.plan)
            present = self._present(files, columns, position)
            if not present.timestamp and (horizon.until is not None or saved):
                raise UserError(
                    "--until and --state need times, and the log has none. Set `timestamp` under [columns]."
                )
            if saved:
                if horizon.until is not None and horizon.until + 1 < saved.closed:
                    raise UserError(
                        f"Windows up to {iso(saved.closed)} are closed. Give a later --until, {AFRESH}."
                    )
                request = [asdict(horizon), self.plan.model_dump(mode="json")]
                if not files and position.get("request") == request:
                    return False
                position["files"] |= {file.path: fingerprint(file) for file in files}
                saved = replace(saved, position=position | {"request": request})
            output = self._output(present, self.state, saved)
            with (
                self._layout(in_process, output, files) as layout,
                progress(layout.spill or "", len(parts) * in_process),
            ):
                reader = PartReader(self.plan, present, horizon, layout, saved)
                self._execute(pipeline, reader.transform(parts), layout, output)
        if self._summary().get("run") != self.run:
            raise RuntimeError(
                f"the runner finished without writing to {self.folder}; can its workers reach it?"
            )
        return True

    def follow(self) -> None:
        """Publishes each window as it closes, until the process is stopped."""
        pipeline, in_process = make_pipeline(self.beam_options)
        if not in_process:
            raise UserError("A live run needs the default runner. Leave out --runner and the worker options.")
        if any(place.startswith("kafka://") for place in self.inputs):
            if len(self.inputs) > 1 or self.plan.input.assignments:
                raise UserError("A Kafka topic must be the only input, with no table of assignments.")
            feed = KafkaFeed(Topic.parse(self.inputs[0]), self.plan)
            feed.topic.check()
            source = f"the topic {feed.topic.name}"
        else:
            for place in self.inputs:
                if storage.is_local(place) and not os.path.exists(place) and not set("*?[") & set(place):
                    raise UserError(f"{place}: no such file or folder. Check the path, or create it first.")
            feed, source = FileFeed(self.inputs, self.plan), "files"
        state = self.state or storage.join(self.folder, ".peekproof", "state")
        with self._resumed(state, [], source) as saved:
            assert saved
            output = self._output(LIVE, state, saved)
            with self._layout(True, output, []) as layout:
                watch(output.folder)
                self._execute(pipeline, read_live(feed, self.plan, layout, saved), layout, output)

    @contextmanager
    def _resumed(self, state: str | None, files: list[File], source: str = "files") -> Iterator[Saved | None]:
        """Holds the locks. With `state`, gives what is saved there, and publishes a step left half done."""
        if state and not (storage.is_local(state) and storage.is_local(self.folder)):
            raise UserError(
                "--state and live runs need local folders, which can be locked. Give local paths."
            )
        for sink in self.sinks:
            Topic.parse(sink).check()
        with ExitStack() as locks:
            if state or os.path.isdir(self.folder):
                locks.enter_context(_locked(storage.join(_writable(self.folder), ".peekproof")))
            if not state:
                yield None
                return
            locks.enter_context(_locked(_writable(state)))
            saved = read_saved(state) or Saved(self.run, self._shards(files), position={"source": source})
            check_plan(saved, self.plan)
            if saved.position["source"] != source:
                raise UserError(
                    f"{state}: was saved from {saved.position['source']}. Give that input, {AFRESH}."
                )
            if self.shards not in (None, saved.shards):
                raise UserError(
                    f"{state}: was saved with {saved.shards} shards. Leave out --shards, {AFRESH}."
                )
            shown = self._summary()
            behind = saved.step - (shown.get("step", 0) if shown.get("state") == saved.lineage else 0)
            if behind == 1:
                self._output(LIVE, state, saved).publish(saved)
            elif behind:
                raise UserError(
                    f"{self.folder}: lacks the results saved in {state}. "
                    f"Give the same --output as before, {AFRESH}."
                )
            yield saved

    def _present(self, files: list[File], columns: list[str], position: dict[str, list[str]]) -> Present:
        """Checks the columns of all files so far, and notes them in `position`."""
        earlier = position.get("columns", [])
        source = (
            files[0].path + (f" and {len(files) - 1:,} more" if files[1:] else "")
            if files
            else self.inputs[0]
        )
        present = check_columns(self.plan, [*dict.fromkeys([*earlier, *columns])], source)
        if earlier and present != check_columns(self.plan, earlier, source):
            raise UserError(
                f"{source}: has a timestamp, visitor or experiment column that earlier files lacked. "
                f"Remove it, {AFRESH}."
            )
        position["columns"] = [name for name in wanted(self.plan) if name in [*earlier, *columns]]
        return present

    def _summary(self) -> dict[str, Any]:
        with suppress(UserError):
            return stored.read_summary(self.folder)
        return {}

    def _shards(self, files: list[File]) -> int:
        return self.shards or min(max(16, sum(file.size for file in files) // _SHARD_BYTES), 1024)

    def _output(self, present: Present, state: str | None, saved: Saved | None) -> Output:
        checkpoint = Checkpoint(os.path.abspath(state), self.run, saved) if state and saved else None
        sinks = tuple(map(Topic.parse, self.sinks))
        return Output(_writable(self.folder), self.plan, present, self.run, sinks, checkpoint)

    @contextmanager
    def _layout(self, in_process: bool, output: Output, files: list[File]) -> Iterator[Layout]:
        layout, checkpoint = Layout(self._shards(files)), output.checkpoint
        if checkpoint:
            layout = Layout(
                checkpoint.start.shards, first_step=checkpoint.start.step + 1, snapshots=checkpoint
            )
            # Beside the state, where the next run can clear up after a kill.
            spill = os.path.join(checkpoint.folder, ".peekproof-spill")
            shutil.rmtree(spill, ignore_errors=True)
            os.mkdir(spill)
        else:
            spill = tempfile.mkdtemp(prefix="peekproof-")
        try:
            yield (
                replace(layout, together=True, threads=min(os.cpu_count() or 1, 8), spill=spill)
                if in_process
                else layout
            )
        finally:
            shutil.rmtree(spill, ignore_errors=True)

    def _execute(
        self, pipeline: beam.Pipeline, read: beam.PTransform, layout: Layout, output: Output
    ) -> None:
        wire(pipeline, read, self.plan, layout, output)
        try:
            pipeline.run().wait_until_finish()
        except Exception as error:
            # Runners wrap a worker's exception, and some keep only its text.
            text = f"{type(error).__name__}: {error}"
            if found := re.search(r"UserError: (.+?)(?: \[while running |$)", text, re.MULTILINE):
                raise UserError(found[1]) from None
            raise


@contextmanager
def _locked(folder: str) -> Iterator[None]:
    """The system frees the lock when its process ends, however that comes about."""
    lock = fasteners.InterProcessLock(os.path.join(folder, "lock"))
    if not lock.acquire(blocking=False):
        raise UserError(f"{folder}: another run is using it. Wait for that run, or stop it.")
    try:
        yield
    finally:
        lock.release()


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
