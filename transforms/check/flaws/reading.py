"""Checks of how whole files were read."""

from collections.abc import Iterator

from ...errors import listing
from ...tables.tally import Tally
from .base import Batch, Check, Log


class MisreadFiles(Check):
    """The file's reader tallies `swallowing` and `not_utf8`, since only it sees the bytes."""

    def observe_batch(self, batch: Batch, tally: Tally) -> None:
        reader = batch.reader
        linking = "alias" in reader.roles and not reader.has("value")
        if (
            reader.size
            and reader.ignored.all()
            and not (reader.has("event") or reader.has("variant") or linking)
        ):
            tally.sample("roleless")[reader.origin.source] += 1

    def warnings(self, log: Log) -> Iterator[str]:
        if places := sorted(log.tally["swallowing"]):
            yield (
                f"A quoted cell seems to hold whole rows, which were not counted: {listing(places, 3)}. "
                "Look for a stray quote there."
            )
        if files := sorted(log.tally["not_utf8"]):
            yield (
                f"Read as Windows-1252, since they are not UTF-8: {listing(files, 3)}. "
                "Set `encoding` under [input] to confirm or change that."
            )
        if files := sorted(filter(None, log.tally.sample("roleless"))):
            yield (
                f"Rows of {listing(files, 3)} were ignored, having neither a variant nor an event column. "
                "Name theirs, or `set` one, in [[input.files]]."
            )
