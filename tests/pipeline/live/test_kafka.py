"""Kafka as a source and a sink, on a real broker."""

import json
import random
import subprocess
import time
import tomllib
import uuid
from itertools import cycle

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from broker import PASSWORD, Broker
from confluent_kafka import TopicPartition
from harness import (
    CLOSING,
    IDENTITY,
    START,
    assert_same,
    drop,
    finished,
    results,
    run,
    running,
    summary,
    wait_for,
)
from naive import PLAN, random_log

from peekproof.pipeline.connectors import kafka
from peekproof.pipeline.connectors.kafka import Topic
from peekproof.pipeline.connectors.sinks import parse_sink
from peekproof.pipeline.live import kafka as live_kafka
from peekproof.pipeline.live.kafka import KafkaFeed, unframed
from peekproof.pipeline.plan import parse_plan
from peekproof.transforms.errors import UserError
from peekproof.transforms.tables.instants import BEGINNING
from peekproof.transforms.tables.results import SEGMENTS

services = pytest.mark.services
FRAME = b"\0\0\0\x01\n"  # schema 266, whose id ends in a line break
AVRO = FRAME + b"\x04v1\x0econtrol\xf2\x01"
PROTOBUF = FRAME + b"\0\n\x02v1\x12\x07control"


def test_framing_is_taken_off_json_and_nothing_else():
    given = [
        b'{"a": 1}',
        FRAME + b' {"a": "\xc3\xa9"}',
        AVRO,
        PROTOBUF,
        FRAME + b"{\x02",
        b"\0",
        None,
        b"cut",
    ]
    texts, binary = unframed(pa.array(given, pa.binary()))
    assert binary.tolist() == [False, False, True, True, True, True, False, False]
    assert texts.filter(~binary).to_pylist() == [b'{"a": 1}', b' {"a": "\xc3\xa9"}', None, b"cut"]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.fixture
def topic(broker):
    broker.create(name := f"events-{uuid.uuid4().hex[:8]}", 2)
    return name


@pytest.fixture
def as_reader(monkeypatch):
    settings = {"SECURITY_PROTOCOL": "SASL_PLAINTEXT", "SASL_MECHANISM": "PLAIN", "SASL_USERNAME": "reader"}
    for name, value in (settings | {"SASL_PASSWORD": PASSWORD}).items():
        monkeypatch.setenv(f"PEEKPROOF_KAFKA_{name}", value)


def feed_of(address, topic):
    return KafkaFeed(Topic(address, topic), parse_plan(tomllib.loads(PLAN)))


def one_round(feed, position, between=lambda: None):
    """The batches that were read. The limit only ends a hang."""
    batches, deadline = [], time.monotonic() + 120
    while (work := feed.begin(position, 0)) is None:
        assert time.monotonic() < deadline
    while work:
        between()
        batches += feed.read(position, work, BEGINNING)
        assert time.monotonic() < deadline
    return batches


def count(batches, name="read"):
    return sum(batch.tally["rows"][name] for batch in batches)


@services
def test_framed_json_gives_a_backfills_rows_and_a_topic_made_again_is_refused(broker, topic, case, tmp_path):
    (plan, days, expected), out = case, tmp_path / "out"
    for rows in [*days, CLOSING]:
        broker.send(topic, rows, FRAME)
    arguments = f"kafka://{broker.address}/{topic}", plan, out
    with running(*arguments) as process:
        wait_for(out, process, finished)
    assert_same(results(out), expected, rtol=1e-6)

    broker.delete(topic)
    broker.create(topic, 2)
    for rows in days * 2:
        broker.send(topic, rows)
    with running(*arguments, stderr=subprocess.PIPE, text=True) as process:
        assert process.wait(120) == 2
        assert "was deleted and made again" in process.stderr.read()
    assert_same(results(out), expected, rtol=1e-6)


@services
def test_a_topic_that_goes_or_is_replaced_in_the_middle_of_a_round(broker, topic):
    broker.send(topic, CLOSING)
    feed, position = feed_of(broker.address, topic), {}
    work = feed.begin(position, 0)
    broker.delete(topic)
    with pytest.raises(UserError, match="no such topic, or it was deleted"):
        next(feed.read(position, work, BEGINNING))
    assert topic not in broker.topics()
    broker.create(topic, 2)
    broker.send(topic, CLOSING)
    with pytest.raises(UserError, match="made again"):
        next(feed.read(position, work, BEGINNING))
    assert "made again" in feed.lost(position)


@services
def test_offsets_saved_without_a_topic_id_carry_on_and_lost_messages_are_noticed(broker, topic):
    broker.send(topic, CLOSING)
    feed, position = feed_of(broker.address, topic), {"offsets": {"0": 100, "1": 150}}
    assert count(one_round(feed, position)) == 50
    assert position["topic_id"]
    assert feed.lost(position) is None

    (trimmed,) = broker.admin.delete_records([TopicPartition(topic, 0, 120)]).values()
    trimmed.result()
    assert "partition 0 has lost" in feed.lost(position)
    with pytest.raises(UserError, match="no longer holds the saved offset"):
        feed.begin({"offsets": {"0": 100}}, 0)
    assert count(one_round(feed, later := {})) == 180
    assert feed.lost(later) is None


@services
@pytest.mark.parametrize("ending", ["commit_transaction", "abort_transaction"])
def test_a_quiet_partition_that_ends_in_a_marker_holds_up_no_round(ending, broker, topic):
    event = CLOSING.iloc[0].to_json()
    quiet, busy = broker.producer(transactional_id=topic), broker.producer()
    quiet.init_transactions(60)
    quiet.begin_transaction()
    quiet.produce(topic, event, partition=0)
    assert quiet.flush(60) == 0
    getattr(quiet, ending)(60)
    feed, position, sent = feed_of(broker.address, topic), {}, []

    def keep_busy():
        busy.produce(topic, event, partition=1)
        sent.append(busy.flush(60))

    batches = []
    while position.get("offsets", {}).get("0") != 2:  # the broker writes the marker a moment later
        batches += one_round(feed, position, keep_busy)
    assert len(sent) < 50
    assert count(batches + one_round(feed, position)) == len(sent) + (ending == "commit_transaction")


@services
def test_an_open_transaction_holds_back_only_its_own_messages(broker, topic):
    open_one = broker.producer(transactional_id=topic)
    open_one.init_transactions(60)
    open_one.begin_transaction()
    open_one.produce(topic, CLOSING.iloc[0].to_json(), partition=0)
    assert open_one.flush(60) == 0
    broker.send(topic, CLOSING)
    feed, position = feed_of(broker.address, topic), {}
    batches = one_round(feed, position)
    assert count(batches) == len(CLOSING) // 2
    open_one.commit_transaction(60)
    while position["offsets"]["0"] < len(CLOSING) // 2 + 2:
        batches += one_round(feed, position)
    assert count(batches) == len(CLOSING) + 1


@services
def test_shares_of_any_size_read_each_message_once_as_partitions_are_added(broker, topic, monkeypatch):
    monkeypatch.setattr(live_kafka, "_MESSAGES_IN_A_SHARE", 70)
    planner, position, chance = feed_of(broker.address, topic), {}, random.Random(0)
    workers = [feed_of(broker.address, topic) for _ in range(2)]
    sent, found = [], []
    for partitions in (2, 3, 5):
        broker.grow(topic, partitions)
        producer = broker.producer()
        for _ in range(300):
            sent.append(START + pd.Timedelta(seconds=len(sent)))
            event = json.dumps({"timestamp": sent[-1].isoformat(), "visitor": "v", "event": "buy"})
            producer.produce(topic, event, partition=chance.randrange(partitions))
        assert producer.flush(60) == 0
        work = planner.begin(position, 0)
        while work:
            shares = planner.divide(position, work, readers=chance.randint(1, 4))
            read = [chance.choice(workers).read_share(share, BEGINNING) for share in shares]
            planner.take_back(position, work, [outcome for _, outcome in read])
            found += [time for own, _ in read for it in own for time in it.checked.rows["time"].to_pylist()]
    assert sorted(found) == [time.value // 1000 for time in sent]


@services
def test_a_slow_partition_holds_the_windows_open_until_it_is_idle(broker, topic, case, tmp_path):
    (plan, days, expected), out = case, tmp_path / "out"
    broker.send(topic, days[0][1::2], partitions=[1])
    broker.send(topic, pd.concat([*(day[::2] for day in days), CLOSING]), partitions=[0])
    address = f"kafka://{broker.address}/{topic}"
    with running(f"{address}?idle=1h", plan, out, stderr=subprocess.PIPE, text=True) as process:
        wait_for(out, process, lambda tallies: tallies["until"])
        assert summary(out)["until"] < days[1].timestamp.min()
        assert any("Partition 1 is far behind" in line for line in process.stderr)
    with running(f"{address}?idle=1h", plan, out) as process:
        broker.send(topic, pd.concat(day[1::2] for day in days[1:]), partitions=[1])
        wait_for(out, process, lambda tallies: tallies["until"] > days[-1].timestamp.min())
        assert not finished(summary(out))
    with running(f"{address}?idle=1s", plan, out) as process:
        wait_for(out, process, finished)
    assert_same(results(out), expected, rtol=1e-6)
    assert summary(out)["rows_late"] == 0


@pytest.mark.parametrize("setting", ["idle=soon", "idle=0s", "password=secret"])
def test_another_setting_is_refused_and_not_shown(setting, tmp_path, capsys):
    assert run(f"kafka://127.0.0.1:1/events?{setting}", PLAN, tmp_path / "out") == 2
    said = capsys.readouterr().err
    assert ("?idle=5m" in said, setting in said) == (True, False)


@services
def test_avro_and_protobuf_get_one_message_and_a_stray_one_stops_nothing(broker, topic):
    producer = broker.producer()
    for _, message in zip(range(100), cycle([AVRO, PROTOBUF])):
        producer.produce(topic, message, partition=0)
    assert producer.flush(60) == 0
    with pytest.raises(UserError, match="Avro or Protobuf behind Schema Registry's framing"):
        one_round(feed_of(broker.address, topic), {})

    broker.send(topic, CLOSING)
    feed, position = feed_of(broker.address, topic), {"offsets": {"0": 100, "1": 0}}
    assert count(one_round(feed, position)) == len(CLOSING)
    producer.produce(topic, AVRO, partition=0)
    assert producer.flush(60) == 0
    (batch,) = one_round(feed, position)
    assert count([batch], "rejected") == 1
    assert "Avro or Protobuf" in next(iter(batch.tally["warnings"]))


@services
def test_a_mistyped_topic_exits_2_and_is_not_created(broker, logs, tmp_path, capsys):
    drop(random_log(0), logs / "0.csv")
    assert run(f"kafka://{broker.address}/evnets", PLAN, tmp_path / "out") == 2
    assert run(logs, PLAN, tmp_path / "out", "--sink", f"kafka://{broker.address}/rwos") == 2
    assert capsys.readouterr().err.count("no such topic") == 2
    assert not {"evnets", "rwos"} & broker.topics()
    broker.producer().list_topics("on-demand", timeout=30)
    while "on-demand" not in broker.topics():  # so the broker would have obliged
        time.sleep(0.1)


@services
@pytest.mark.parametrize("allowed", ["describe", "describe_configs"])
def test_a_missing_permission_is_reported(allowed, broker, topic, as_reader, logs, tmp_path, capsys):
    broker.send(topic, CLOSING)
    feed, position = feed_of(broker.secure, topic), {}
    work = feed.begin(position, 0)
    broker.allow_only(topic, allowed)
    with pytest.raises(UserError, match="permission to read"):
        next(feed.read(position, work, BEGINNING))

    drop(random_log(0), logs / "0.csv")
    address = f"kafka://{broker.secure}/{topic}"
    assert run(address, PLAN, tmp_path / "out") == run(logs, PLAN, tmp_path / "out", "--sink", address) == 2
    source, sink = capsys.readouterr().err.splitlines()
    assert "grant READ" in source
    assert "grant WRITE" in sink


@services
def test_reading_needs_no_other_permission_and_a_wrong_password_is_named(
    broker, topic, as_reader, monkeypatch
):
    broker.send(topic, CLOSING)
    broker.allow_only(topic, "read")
    feed = feed_of(broker.secure, topic)
    feed.topic.check()
    assert count(one_round(feed, {})) == len(CLOSING)
    monkeypatch.setenv("PEEKPROOF_KAFKA_SASL_PASSWORD", "mistyped")
    monkeypatch.setattr(kafka, "TIMEOUT", 4.0)
    with pytest.raises(UserError, match="refused the login"):
        feed.topic.check()


@services
def test_a_sink_gets_tombstones_and_a_second_topic(broker, logs, tmp_path):
    broker.create("rows", 1)
    drop(random_log(0), logs / "0.csv")
    address = f"kafka://{broker.address}/rows"
    assert run(logs, PLAN, tmp_path / "out", "--sink", address) == 0
    rows, sink = pq.read_table(tmp_path / "out/results"), parse_sink(address)
    sink.remove(rows.select(IDENTITY).slice(0, 5).to_batches())
    kept = {message.key(): message.value() for message in broker.messages("rows")}
    assert (len(kept), list(kept.values()).count(None)) == (len(rows), 5)

    with pytest.raises(UserError, match=r"rows_segments: .* for the rows of segments"):
        sink.for_segments().check()
    broker.create("rows_segments", 1)
    levels = [rows.to_pylist()[0] | {"segment": "device", "level": level} for level in ("phone", "desk")]
    sink.for_segments().write(pa.Table.from_pylist(levels, SEGMENTS).to_batches())
    sent = broker.messages("rows_segments")
    assert [json.loads(message.key())[-2:] for message in sent] == [["device", "phone"], ["device", "desk"]]
    assert list(json.loads(sent[0].value())) == SEGMENTS.names


@services
def test_a_broker_that_is_away_is_not_silence(broker, topic, monkeypatch):
    broker.send(topic, CLOSING)
    feed, position = feed_of(broker.address, topic), {}
    work = feed.begin(position, 0)
    broker.stop()
    try:
        with monkeypatch.context() as patch:
            patch.setattr(kafka, "TIMEOUT", 1.0)
            with pytest.raises(ConnectionError):
                next(feed.read(position, work, BEGINNING))
            assert feed.begin(position, 0) is None
    finally:
        broker.__enter__()
    assert count(one_round(feed, position)) == len(CLOSING)
