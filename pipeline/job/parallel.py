"""Stage 1 of a backfill as a transform: it hands the parts of the input to the workers."""

import pickle
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from ...transforms.steps.layout import Layout
from ...transforms.steps.messages import Keyed
from . import tuning

if TYPE_CHECKING:
    import apache_beam as beam

Read = Callable[[Any], Iterable[Keyed]]

# The messages of the parts that are being read, by spill folder. Beam copies all that a transform holds.
_BEGUN: dict[str, Iterator[Iterable[Keyed]]] = {}


@contextmanager
def read_in_parallel(read: Read, parts: Sequence[Any], layout: Layout) -> Iterator["beam.PTransform"]:
    """Gives the transform that calls `read` on each part. A part that can be called reads itself.

    In this process the reading begins at once, since Beam's import keeps only one core busy.
    """
    if not layout.spill:
        yield transform(read, parts, layout)
        return
    pool = ThreadPoolExecutor(layout.threads)
    _BEGUN[layout.spill] = iter(())
    try:
        _BEGUN[layout.spill] = pool.map(partial(_read_part, read), parts)
        tuning.load_ahead()
        yield transform(read, [], layout)
    finally:
        _BEGUN.pop(layout.spill, None)
        pool.shutdown(cancel_futures=True)


def stop_if_abandoned(layout: Layout) -> None:
    """Ends the reading of a long part if its job has failed or been stopped, and is waiting for it."""
    if layout.spill and layout.spill not in _BEGUN:
        raise CancelledError


def transform(read: Read, parts: Sequence[Any], layout: Layout) -> "beam.PTransform":
    import apache_beam as beam

    groups = [parts] if layout.together else [[part] for part in parts]
    # Beam would pickle and compress a long list of files several times over, slowly.
    packed = [zlib.compress(pickle.dumps(group), 1) for group in groups]
    return beam.Create(packed) | "Parts" >> beam.FlatMap(_read_group, read, layout).with_output_types(Keyed)


def _read_part(read: Read, part: Any) -> Iterable[Keyed]:
    messages: Any = part() if callable(part) else read(part)
    return messages


def _read_group(packed: bytes, read: Read, layout: Layout) -> Iterator[Keyed]:
    begun = _BEGUN.get(layout.spill or "")
    for messages in begun or layout.map(partial(_read_part, read), pickle.loads(zlib.decompress(packed))):
        yield from messages
