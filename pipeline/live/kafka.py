"""A Kafka topic as the feed of a live run."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...transforms.check.events import Checked
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.tables.kernels import pc
from ..connectors.kafka import TIMEOUT, Topic
from ..readers.messages import check_messages
from .feeds import Position

_MESSAGES_AT_A_TIME = 100_000
_SETTINGS = {
    "enable.auto.commit": False,
    "auto.offset.reset": "error",
    "enable.partition.eof": True,
    # Asking for a partition's end queues behind a fetch, so a fetch must not wait long for messages.
    "fetch.wait.max.ms": 50,
    "fetch.queue.backoff.ms": 10,
    "group.id": "peekproof",  # the client insists on one, but it is never joined
}
_ANEW = "give an empty --state and --output"  # --rebuild would need the messages that are gone
_FRAME = 5  # Schema Registry's zero byte, and a schema's id
_BINARY = "are Avro or Protobuf behind Schema Registry's framing, and only JSON is read"


class Offsets(NamedTuple):
    """The offsets that a partition holds: from `low`, and before `high`."""

    low: int
    high: int


@dataclass
class KafkaFeed:
    """One consumer reads every partition, so a step has one position and an empty one holds nothing up.

    The position has `offsets` and `first`, each partition's next and first offset to be read; the
    `topic_id` that they belong to; and `json`, once a message that is not binary has come.
    """

    topic: Topic
    plan: Plan
    _at: dict[str, int] | None = None

    def __str__(self) -> str:
        return f"the topic {self.topic.name}"

    def begin(self, position: Position, now: int) -> list[Any] | None:
        try:
            held = self._held(self._verify(position))
        except ConnectionError:
            return None
        offsets, first = position.setdefault("offsets", {}), position.setdefault("first", {})
        for partition, own in held.items():
            if partition not in offsets:
                offsets[partition] = first[partition] = own.low
            if offsets[partition] < own.low:
                raise self._gone(partition)
        return [[partition, own.high] for partition, own in held.items() if offsets[partition] != own.high]

    def read(self, position: Position, work: list[Any], closed: int) -> Iterator[Checked]:
        """Raises ConnectionError, with nothing read, if the broker has gone away."""
        from confluent_kafka import Message, TopicPartition

        offsets = position["offsets"]
        partitions = [TopicPartition(self.topic.name, int(key), offset) for key, offset in offsets.items()]
        if offsets != self._at:
            self._consumer.assign(partitions)
        self._at = None  # until the messages below are accounted for
        messages = self._consumer.consume(_MESSAGES_AT_A_TIME, 0.2)
        # After the fetch, since a topic that is made again in between has the same offsets.
        described = self._verify(position)
        if not messages:
            self._held(described)
        ends = self._ends(list(filter(Message.error, messages)))
        messages = list(filterfalse(Message.error, messages))
        partition, offset = (
            np.fromiter(map(get, messages), np.int64) for get in (Message.partition, Message.offset)
        )
        texts, binary = unframed(pa.array(map(Message.value, messages), pa.binary(), size=len(messages)))
        if not binary.all():
            position["json"] = True
        elif messages and not position.get("json"):
            raise UserError(f"{self.topic}: its messages {_BINARY}. Copy the events to a topic as JSON.")
        for number in np.unique(partition).tolist():
            rows, source = np.flatnonzero(partition == number), f"{self.topic}, partition {number}"
            checked = check_messages(texts.take(rows), offset[rows], source, "offset", self.plan, closed)
            if binary[rows].any():
                checked.tally["warnings"][f"Some messages were rejected since they {_BINARY}."] += 1
            yield checked
            offsets[str(number)] = int(offset[rows[-1]]) + 1
        # A transaction's marker, or a message that was compacted away, takes an offset and is no message.
        for passed in [*ends, *self._consumer.position(partitions)]:
            offsets[str(passed.partition)] = max(offsets[str(passed.partition)], passed.offset)
        self._at = dict(offsets)
        work[:] = [[key, end] for key, end in work if offsets[key] < end]

    def lost(self, position: Position) -> str | None:
        """Which messages that were read up to `position` the topic no longer holds, if any."""
        try:
            described = self._describe()
            if _is_another(described, position):
                return f"{self.topic} was deleted and made again"
            held = self._held(described)
        except ConnectionError:
            raise UserError(f"{self.topic}: no broker answers. Try again when one does.") from None
        for partition, offset in position.get("offsets", {}).items():
            first = position.get("first", {}).get(partition, 0)  # the first release did not note it
            own = held.get(partition, Offsets(0, 0))
            if first < offset and (first < own.low or own.high < offset):
                return f"{self.topic}: partition {partition} has lost some of offsets {first} to {offset - 1}"
        return None

    @cached_property
    def _consumer(self) -> Any:
        return self.topic.client("Consumer", _SETTINGS)

    @cached_property
    def _admin(self) -> Any:
        return self.topic.client("AdminClient", {})

    def _describe(self) -> Any:
        self._admin.poll(0)  # its log would otherwise pile up
        if (described := self.topic.describe(self._admin)) is None:
            raise ConnectionError(str(self.topic))
        return described

    def _verify(self, position: Position) -> Any:
        """The topic's description, if it is the one that `position` belongs to."""
        described = self._describe()
        if _is_another(described, position):
            raise UserError(
                f"{self.topic}: was deleted and made again, so the saved offsets point at other messages. "
                f"To analyse the new topic, {_ANEW}."
            )
        position["topic_id"] = _id(described) or position.get("topic_id")
        return described

    def _held(self, described: Any) -> dict[str, Offsets]:
        from confluent_kafka import KafkaException, TopicPartition

        held = {}
        try:
            for partition in described.partitions:
                found = self._consumer.get_watermark_offsets(
                    TopicPartition(self.topic.name, partition.id), TIMEOUT
                )
                held[str(partition.id)] = Offsets(*found)
        except KafkaException:
            raise ConnectionError(str(self.topic)) from None
        return held

    def _ends(self, failed: list[Any]) -> list[Any]:
        """The partitions that the consumer says it has read to their end. Raises for a lasting fault."""
        from confluent_kafka import KafkaError, TopicPartition

        ends = []
        for notice in failed:
            error = notice.error()
            if error.code() == KafkaError._PARTITION_EOF:
                ends.append(TopicPartition(self.topic.name, notice.partition(), notice.offset()))
            elif error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
                raise self._gone(notice.partition())
            elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                self.topic.refuse_if_lasting(error)
            elif error.code() in (
                KafkaError._BAD_COMPRESSION,
                KafkaError._BAD_MSG,
                KafkaError._NOT_IMPLEMENTED,
            ):
                # The client passes over such a batch.
                raise UserError(
                    f"{self.topic}: a batch cannot be decoded ({error.str()}). Check what sends it."
                )
        return ends

    def _gone(self, partition: int | str) -> UserError:
        return UserError(
            f"{self.topic}: partition {partition} no longer holds the saved offset. "
            f"Restore its messages, or {_ANEW}."
        )


def unframed(texts: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The messages without Schema Registry's framing, and which of them had something binary behind it."""
    framed = pc.starts_with(texts, "\0").fill_null(False)
    if not framed.true_count:
        return texts, np.zeros(len(texts), bool)
    bodies = pc.binary_replace_slice(texts, 0, _FRAME, b"")
    binary = pc.and_(framed, pc.invert(pc.match_substring_regex(bodies, r"(?s)^\s*\{\s*[\"}]"))).fill_null(
        False
    )
    bodies = pc.if_else(binary, b"(Avro or Protobuf)", bodies)
    return pc.if_else(framed, bodies, texts), binary.to_numpy(zero_copy_only=False)


def _id(described: Any) -> str | None:
    """A broker older than Kafka 2.8 gives only zeros."""
    found = described.topic_id
    return str(found) if found.get_most_significant_bits() or found.get_least_significant_bits() else None


def _is_another(described: Any, position: Position) -> bool:
    known, found = position.get("topic_id"), _id(described)
    return bool(known and found and known != found)
