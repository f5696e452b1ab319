"""A `Destination` that can be asked whether BigQuery lacks rows."""

from ...pipeline.job import destination
from ...pipeline.state.manifest import Saved


class Destination(destination.Destination):
    def owes_rows(self, saved: Saved) -> bool:
        """Never, because `opened` has brought every sink up to date."""
        return False
