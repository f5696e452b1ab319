import numpy as np
from numpy.typing import NDArray

from ...transforms.steps.layout import shard_of


def divide(hashes: NDArray[np.uint64], shards: int) -> list[NDArray[np.intp]]:
    """The rows of each shard, in their order."""
    shard = shard_of(hashes, shards)
    return np.split(np.argsort(shard, kind="stable"), np.cumsum(np.bincount(shard, minlength=shards))[:-1])
