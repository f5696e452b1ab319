from collections.abc import Sequence
from dataclasses import dataclass

from ....pipeline.connectors.notify import Notifier
from ....pipeline.job.backfill import DRAWN_UP, backfill
from ....pipeline.job.following import follow
from ....pipeline.job.request import Request
from ....pipeline.sources import open_source
from ....transforms.plan import Plan
from ....transforms.steps.marks import Cutoff
from ...keywords import formerly

__all__ = ["DRAWN_UP", "Job"]


@dataclass(frozen=True)
class Job:
    """A `Request` whose inputs are still addresses."""

    inputs: Sequence[str]
    plan: Plan
    folder: str
    state: str | None = None
    sinks: Sequence[str] = ()
    shards: int | None = None
    beam_options: Sequence[str] = ()
    rebuild: bool = False
    detach: bool = False

    @formerly(horizon="cutoff")
    def backfill(self, cutoff: Cutoff) -> str | None:
        return backfill(self._request(), cutoff)

    def follow(self, notifier: Notifier | None = None) -> str | None:
        return follow(self._request(), notifier)

    def _request(self) -> Request:
        fields = dict(vars(self))
        return Request(open_source(fields.pop("inputs"), self.plan), **fields)
