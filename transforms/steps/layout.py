"""How a job's work is divided. No setting here changes a result."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..tables.columns import Tables

T = TypeVar("T")
U = TypeVar("U")


class Snapshots(Protocol):
    """Where each shard's state is saved at every step, so that another job can carry on from it.

    A *head* names one shard's state after one step.
    """

    def committed(self) -> int:
        """The last step that every stage has saved."""
        ...

    def heads(self, stage: str, step: int) -> list[str]:
        """The stage's head for each shard that it had before `step`; none at the start."""
        ...

    def load(self, name: str, step: int) -> Tables:
        """The state that `step` begins with."""
        ...

    def open(self, name: str, head: str) -> Tables: ...

    def save(self, name: str, step: int, state: Tables) -> list[str]:
        """Gives the head, and then every other file that it needs."""
        ...


@dataclass(frozen=True)
class Layout:
    """Visitors are hashed into `shards`, and the smaller data of later stages into a quarter as many.

    On a cluster each shard is a Beam key. The in-process runner works on one key at a time, so there
    one key holds `together` all shards, `threads` fold them, and data waits in the `spill` folder.
    """

    shards: int = 16
    together: bool = False
    threads: int = 1
    spill: str | None = None
    first_step: int = 1
    snapshots: Snapshots | None = None
    progress: Callable[[str, int], None] | None = None  # told a stage and its shards, as each is done
    readers: int = 1  # of a live source, at a time

    @property
    def later_shards(self) -> int:
        return max(1, self.shards // 4)

    def keys(self, shards: int) -> int:
        return 1 if self.together else shards

    def map(self, function: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
        if self.threads == 1:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield from pool.map(function, items)
        finally:
            pool.shutdown(cancel_futures=True)


def shard_of(hashes: NDArray[np.uint64], shards: int) -> NDArray[np.unsignedinteger]:
    """Each hash's shard. A shard is a range of hashes."""
    scaled = (hashes >> np.uint64(32)) * np.uint64(shards)
    return (scaled >> np.uint64(32)).astype(np.uint8 if shards <= 256 else np.uint16)
