"""A checkpoint that notes which step BigQuery has had."""

from ...pipeline import storage
from ...pipeline.state import checkpoint
from ...pipeline.state.manifest import FORMAT_VERSION, Saved, read_saved

__all__ = ["FORMAT_VERSION", "Checkpoint", "Saved", "read_saved"]


class Checkpoint(checkpoint.Checkpoint):
    def appended(self) -> int:
        return int(storage.read_if_there(storage.join(self.folder, "appended")) or 0)

    def note_appended(self) -> None:
        storage.write_bytes(storage.join(self.folder, "appended"), b"%d" % self.committed())
