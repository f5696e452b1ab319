"""The sinks that `--sink` can name, and how each gets the rows that it lacks."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from .. import storage
from ..output import stored
from ..state.published import Published

_SENT_FORMAT = 1


class Sink(Protocol):
    """A table or topic of result rows. It may get a row twice, but misses none.

    Its `str` tells it from other sinks, is the same in every run, and holds no secret.
    """

    def check(self) -> None:
        """Gets the sink ready before any work, or raises UserError."""
        ...

    def write(self, batches: Iterable[pa.RecordBatch]) -> None:
        """Adds the rows, each in place of any with its identity."""
        ...

    def remove(self, batches: Iterable[pa.RecordBatch]) -> None:
        """Takes out the rows with these identities. Other columns need not be there."""
        ...

    def for_segments(self) -> "Sink":
        """The second table or topic, for the rows of segments."""
        ...


def parse_sink(url: str, *, live: bool = False) -> Sink:
    """The sink at `url`. Its module is imported only now, because some are slow to import."""
    if url.startswith("kafka://"):
        from .kafka import Topic

        return Topic.parse_sink(url)
    if url.startswith("bigquery://"):
        from .bigquery_sink import BigQuerySink

        return BigQuerySink.parse(url, live=live)
    from .sql import Database

    return Database.parse(url)


def deliver(
    sinks: Sequence[Sink], folder: str, files: list[Published], lineage: str | None, step: int
) -> None:
    """Brings each sink up to `step`, from the `files` in the output `folder`.

    For a saved state, which has a `lineage`, the folder keeps the last step that each sink has had.
    """
    sent = sent_steps(folder, lineage) if sinks and lineage else {}
    for sink in sinks:
        had = sent.get(str(sink), 0)
        if had == step:
            continue
        for kind, target in ((stored.RESULT_ROWS, sink), (stored.SEGMENT_ROWS, sink.for_segments())):
            _send(
                target, folder, [file for file in files if file.folder == kind.name], had if had < step else 0
            )
            if storage.exists(removed := storage.join(folder, kind.removed)):
                target.remove(_batches(removed))
        if lineage:
            sent[str(sink)] = step
            note_sent(folder, lineage, sent)


def sent_steps(folder: str, lineage: str) -> dict[str, int]:
    """The last step that each sink has had. If that is not known, they get every row again."""
    try:
        noted = json.loads(storage.read_bytes(storage.join(folder, stored.SENT_FILE)))
        is_ours = noted["format_version"] == _SENT_FORMAT and noted["state"] == lineage
        return {sink: int(step) for sink, step in noted["steps"].items()} if is_ours else {}
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def note_sent(folder: str, lineage: str, steps: dict[str, int]) -> None:
    noted = {"format_version": _SENT_FORMAT, "state": lineage, "steps": steps}
    storage.write_bytes(storage.join(folder, stored.SENT_FILE), json.dumps(noted).encode())


def _send(sink: Sink, folder: str, files: list[Published], had: int) -> None:
    """Sends the rows that the steps after `had` may have written."""
    owed = {file: file.earlier if file.step == had + 1 else 0 for file in files if file.step > had}
    # An older format's files have no digest, and no count of their rows.
    owed = {file: start for file, start in owed.items() if start < file.total or not file.digest}
    if owed:
        sink.write(
            batch
            for file, start in owed.items()
            for batch in _batches(storage.join(folder, file.name), start)
        )


def _batches(path: str, start: int = 0) -> Iterator[pa.RecordBatch]:
    with storage.open_file(path) as file:
        parquet = pq.ParquetFile(file, page_checksum_verification=True)
        for batch in parquet.iter_batches() if parquet.num_row_groups else ():
            if start < len(batch):
                yield batch.slice(start)
            start = max(0, start - len(batch))
