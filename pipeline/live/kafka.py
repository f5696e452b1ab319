"""A Kafka topic as the feed of a live run."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...stats.arrays import Ints
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.steps.messages import Message
from ...transforms.tables.kernels import pc
from ..connectors.kafka import TIMEOUT, Topic
from ..readers.messages import check_messages
from .feeds import Batch, Feed, Position

_MESSAGES_IN_A_SHARE = 100_000
_SETTINGS = {
    "enable.auto.commit": False,
    "auto.offset.reset": "error",
    "enable.partition.eof": True,
    "isolation.level": "read_committed",
    # The next share's fetch queues behind the last one, so a fetch must not wait long for messages.
    "fetch.wait.max.ms": 20,
    "fetch.queue.backoff.ms": 10,
    "queued.min.messages": 20_000,  # what is fetched beyond a share's end is thrown away
    "group.id": "peekproof",  # the client insists on one, but it is never joined
}
_ANEW = "give an empty --state and --output"  # --rebuild would need the messages that are gone
_FRAME = 5  # Schema Registry's zero byte, and a schema's id
_BINARY = "are Avro or Protobuf behind Schema Registry's framing, and only JSON is read"


class Offsets(NamedTuple):
    """Those from `low`, and before `high`."""

    low: int
    high: int


class _Share(NamedTuple):
    topic_id: str | None
    offsets: dict[int, Offsets]  # by partition


class _Fetched(NamedTuple):
    partition: Ints
    offset: Ints
    texts: pa.Array


@dataclass
class KafkaFeed(Feed):
    """A share is a range of offsets in each of some partitions, so any reader can take it.

    The position has `offsets` and `first`, each partition's next and first offset to be read; the
    `topic_id` that they belong to; and `json`, once a message that is not binary has come.
    """

    topic: Topic
    plan: Plan
    idle: int = 0
    _consumers: list[Any] = field(default_factory=list)  # those that no thread is using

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
            if not own.low <= offsets[partition] <= own.high:
                raise self._gone(partition)
        return [[partition, own.high] for partition, own in held.items() if offsets[partition] < own.high]

    def divide(self, position: Position, work: list[Any], readers: int) -> list[_Share]:
        shares = []
        for group in filter(None, (work[reader::readers] for reader in range(readers))):
            most, offsets = max(1, _MESSAGES_IN_A_SHARE // len(group)), {}
            for partition, end in group:
                start = position["offsets"][partition]
                offsets[int(partition)] = Offsets(start, min(end, start + most))
            shares.append(_Share(position.get("topic_id"), offsets))
        return shares

    def read_share(self, share: _Share, closed: int) -> tuple[list[Batch], Any]:
        """Raises ConnectionError if the broker has gone away."""
        partition, offset, texts = self._fetch(share)
        # After the fetch, since a topic that is made again in between has the same offsets.
        self._verify({"topic_id": share.topic_id})
        texts, binary = unframed(texts)
        batches, has_json, has_binary = [], False, False
        for number, (start, end) in share.offsets.items():
            rows = np.flatnonzero((partition == number) & (offset >= start) & (offset < end))
            if not len(rows):
                continue
            source = f"{self.topic}, partition {number}"
            checked = check_messages(texts.take(rows), offset[rows], source, "offset", self.plan, closed)
            has_json |= not binary[rows].all()
            if binary[rows].any():
                has_binary = True
                checked.tally["warnings"][f"Some messages were rejected since they {_BINARY}."] += 1
            batches.append(Batch(checked, str(number)))
        ends = {str(number): own.high for number, own in share.offsets.items()}
        return batches, {"offsets": ends, "json": has_json, "binary": has_binary}

    def take_back(self, position: Position, work: list[Any], outcomes: list[Any]) -> list[Message]:
        if any(outcome["json"] for outcome in outcomes):
            position["json"] = True
        elif any(outcome["binary"] for outcome in outcomes) and not position.get("json"):
            raise UserError(f"{self.topic}: its messages {_BINARY}. Copy the events to a topic as JSON.")
        for outcome in outcomes:
            position["offsets"] |= outcome["offsets"]
        work[:] = [[key, end] for key, end in work if position["offsets"][key] < end]
        return []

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

    def _fetch(self, share: _Share) -> _Fetched:
        """All the share's messages, and perhaps some later ones."""
        from confluent_kafka import Message, TopicPartition

        try:
            consumer = self._consumers.pop()
        except IndexError:
            consumer = self.topic.client("Consumer", _SETTINGS)
        unread, parts = dict(share.offsets), []
        consumer.incremental_assign([TopicPartition(self.topic.name, it, unread[it].low) for it in unread])
        while unread:
            messages = consumer.consume(sum(high - low for low, high in unread.values()), 0.1)
            passed = self._ends(list(filter(Message.error, messages)), share)
            messages = list(filterfalse(Message.error, messages))
            if not messages and not passed:
                self._check_held(share)
            partition = np.fromiter(map(Message.partition, messages), np.int64)
            offset = np.fromiter(map(Message.offset, messages), np.int64)
            texts = pa.array(map(Message.value, messages), pa.binary(), size=len(messages))
            parts.append(_Fetched(partition, offset, texts))
            for number, (low, high) in list(unread.items()):
                last = int(offset.max(where=partition == number, initial=low - 1))
                unread[number] = Offsets(max(last + 1, passed.get(number, low)), high)
                if unread[number].low >= high:
                    del unread[number]
                    consumer.incremental_unassign([TopicPartition(self.topic.name, number)])
        self._consumers.append(consumer)  # not after a fault, when it is still assigned
        partitions, offsets, texts = zip(*parts, strict=True)
        return _Fetched(np.concatenate(partitions), np.concatenate(offsets), pa.concat_arrays(texts))

    def _check_held(self, share: _Share) -> None:
        """Raises unless waiting will bring the share's messages."""
        held = self._held(self._verify({"topic_id": share.topic_id}))
        for number, wanted in share.offsets.items():
            if held.get(str(number), Offsets(0, 0)).high < wanted.high:
                raise ConnectionError(str(self.topic))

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
        """Each partition's offsets, up to its first open transaction."""
        from confluent_kafka import IsolationLevel, KafkaException, TopicPartition
        from confluent_kafka.admin import OffsetSpec  # pyright: ignore[reportPrivateImportUsage]

        def ask(which: Any) -> dict[Any, Any]:
            return self._admin.list_offsets(
                {TopicPartition(self.topic.name, each.id): which for each in described.partitions},
                isolation_level=IsolationLevel.READ_COMMITTED,
                request_timeout=TIMEOUT,
            )

        lows, highs = ask(OffsetSpec.earliest()), ask(OffsetSpec.latest())
        try:
            return {
                str(key.partition): Offsets(low.result().offset, highs[key].result().offset)
                for key, low in lows.items()
            }
        except KafkaException:
            raise ConnectionError(str(self.topic)) from None

    def _ends(self, failed: list[Any], share: _Share) -> dict[int, int]:
        """The ends that the consumer says it has come to, by partition. Raises for a lasting fault.

        A transaction's marker, or a message that was compacted away, takes an offset and is no message.
        """
        from confluent_kafka import KafkaError

        ends = {}
        for notice in failed:
            error = notice.error()
            if error.code() == KafkaError._PARTITION_EOF:
                ends[notice.partition()] = notice.offset()
            elif error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
                self._verify({"topic_id": share.topic_id})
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
