"""What a live source reads. A *round* takes all that a feed held when the round began."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from ...transforms.errors import UserError
from ...transforms.events import Checked
from ...transforms.instants import SECOND
from ...transforms.plan import Plan
from ...transforms.roles import UNSEEN
from ..connectors.kafka import TIMEOUT, Topic
from ..readers.files import File
from ..readers.messages import check_messages
from ..readers.parts import list_inputs, read_part, survey
from ..resume import AFRESH, fingerprint, unread

Position = dict[str, Any]

_BYTES_AT_A_TIME = 1 << 24
_MESSAGES_AT_A_TIME = 100_000
# Asking for a partition's end queues behind a fetch, so a fetch must not wait long for messages.
_BRISK = {"fetch.wait.max.ms": 50, "fetch.queue.backoff.ms": 10}


class Feed(Protocol):
    """Its `str` is saved with the state, so that no other source carries on from that."""

    def begin(self, position: Position, now: int) -> list[Any] | None:
        """The work of a new round, as plain JSON; None while the feed cannot be reached."""
        ...

    def read(self, position: Position, work: list[Any], closed: int) -> Iterator[Checked]:
        """Does some of `work`, removes that from it, and moves `position` on."""
        ...


@dataclass
class FileFeed:
    inputs: Sequence[str]
    plan: Plan
    _growing: dict[File, int] = field(default_factory=dict)

    def __str__(self) -> str:
        return "files"

    def begin(self, position: Position, now: int) -> list[Any]:
        new = unread(list_inputs(self.inputs, self.plan, missing_ok=True), position.setdefault("files", {}))
        # A file that is still being written keeps changing, and so keeps starting its wait anew.
        self._growing = {file: self._growing.get(file, now) for file in new}
        return [astuple(file) for file, since in self._growing.items() if now - since >= SECOND]

    def read(self, position: Position, work: list[Any], closed: int) -> Iterator[Checked]:
        size = 0
        while work and size < _BYTES_AT_A_TIME:
            file = File(*work.pop(0))
            size += file.size
            position["files"][file.path] = fingerprint(file)
            for part in survey([file], self.plan)[0]:
                yield from read_part(part, self.plan, UNSEEN, closed)


@dataclass
class KafkaFeed:
    """One consumer reads every partition, so a step has one position and an empty one holds nothing up."""

    topic: Topic
    plan: Plan
    _consumer: Any = None
    _at: dict[str, int] | None = None

    def __str__(self) -> str:
        return f"the topic {self.topic.name}"

    def begin(self, position: Position, now: int) -> list[Any] | None:
        from confluent_kafka import KafkaException, TopicPartition

        offsets, name, work = position.setdefault("offsets", {}), self.topic.name, []
        try:
            partitions = self._connect().list_topics(name, timeout=TIMEOUT).topics[name].partitions
            for partition in partitions:
                low, high = self._consumer.get_watermark_offsets(TopicPartition(name, partition), TIMEOUT)
                offset = offsets.setdefault(str(partition), low)
                if offset < low:
                    raise self._lost(partition)
                work += [[str(partition), high]] * (offset != high)
        except KafkaException:
            return None
        return work if partitions else None

    def read(self, position: Position, work: list[Any], closed: int) -> Iterator[Checked]:
        from confluent_kafka import KafkaError, Message, TopicPartition

        consumer, offsets = self._connect(), position["offsets"]
        partitions = [TopicPartition(self.topic.name, int(key), offset) for key, offset in offsets.items()]
        if offsets != self._at:
            consumer.assign(partitions)
        messages = consumer.consume(_MESSAGES_AT_A_TIME, 0.2)
        failed: list[Any] = list(filter(Message.error, messages))
        if failed:
            for message in failed:
                if message.error().code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
                    raise self._lost(message.partition())
            messages = [message for message in messages if not message.error()]
        partition, offset = (
            np.fromiter(map(get, messages), np.int64) for get in (Message.partition, Message.offset)
        )
        texts = pa.array(map(Message.value, messages), pa.binary(), size=len(messages))
        for number in np.unique(partition).tolist():
            rows, source = np.flatnonzero(partition == number), f"{self.topic}, partition {number}"
            yield check_messages(texts.take(rows), offset[rows], source, "offset", self.plan, closed)
            offsets[str(number)] = int(offset[rows[-1]]) + 1
        if not messages:
            # The consumer's position also passes over transaction markers, which are no messages.
            for found in consumer.position(partitions):
                offsets[str(found.partition)] = max(offsets[str(found.partition)], found.offset)
        self._at = dict(offsets)
        work[:] = [[key, end] for key, end in work if offsets[key] < end]

    def _connect(self) -> Any:
        settings = {"group.id": "peekproof", "enable.auto.commit": False, "auto.offset.reset": "error"}
        if self._consumer is None:
            self._consumer = self.topic.client("Consumer", settings | _BRISK)
        return self._consumer

    def _lost(self, partition: int) -> UserError:
        return UserError(
            f"{self.topic}: partition {partition} no longer holds the saved offset. "
            f"Restore its messages, {AFRESH}."
        )
