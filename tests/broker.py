"""A real Kafka broker on loopback, in KRaft mode."""

import subprocess
import time

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AclBinding, AclBindingFilter, AdminClient, NewPartitions, NewTopic
from programs import free_ports, java

PASSWORD = "not-for-the-log"


class Broker:
    """`address` is open, and `secure` wants SASL/PLAIN as the user `reader`, who may do anything at first.

    The settings are the defaults, but for what a single broker needs. So it creates topics on demand.
    """

    def __init__(self, folder):
        self.address, self.secure, controller = (f"127.0.0.1:{port}" for port in free_ports(3))
        self.settings = folder / "server.properties"
        login = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_reader="{PASSWORD}";'
        self.settings.write_text(f"""
            process.roles=broker,controller
            node.id=1
            controller.quorum.voters=1@{controller}
            controller.listener.names=CONTROLLER
            inter.broker.listener.name=OPEN
            listeners=OPEN://{self.address},SECURE://{self.secure},CONTROLLER://{controller}
            listener.security.protocol.map=CONTROLLER:PLAINTEXT,OPEN:PLAINTEXT,SECURE:SASL_PLAINTEXT
            sasl.enabled.mechanisms=PLAIN
            listener.name.secure.plain.sasl.jaas.config={login}
            log.dirs={folder / "data"}
            authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
            super.users=User:ANONYMOUS
            allow.everyone.if.no.acl.found=true
            transaction.state.log.replication.factor=1
            transaction.state.log.min.isr=1
            transaction.state.log.num.partitions=1
            offsets.topic.replication.factor=1
            offsets.topic.num.partitions=1
        """)
        self.java = [*java("kafka"), "-Xmx512m"]
        format_storage = [
            "kafka.tools.StorageTool",
            "format",
            "-t",
            "cGVla3Byb29mLXRlc3RzLg",
            "-c",
            self.settings,
        ]
        subprocess.run([*self.java, *format_storage], check=True, stdout=subprocess.DEVNULL)

    def __enter__(self):
        self.process = subprocess.Popen([*self.java, "kafka.Kafka", self.settings])
        self.admin = AdminClient({"bootstrap.servers": self.address, "log_level": 0})
        try:
            self.admin.list_topics(timeout=120)
        except KafkaException:
            self.process.kill()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def restart(self):
        self.stop()
        self.__enter__()

    def producer(self, **settings):
        settings = {name.replace("_", "."): value for name, value in settings.items()}
        return Producer(
            {"bootstrap.servers": self.address, "enable.idempotence": True, "log_level": 0, **settings}
        )

    def send(self, topic, rows, frame=b"", partitions=(0, 1)):
        """Sends a data frame as JSON events, to each of the partitions in turn."""
        producer = self.producer()
        for at, line in enumerate(rows.to_json(orient="records", lines=True).splitlines()):
            producer.produce(topic, frame + line.encode(), partition=partitions[at % len(partitions)])
        assert producer.flush(60) == 0

    def messages(self, topic):
        """Those of the first partition."""
        consumer = Consumer({"bootstrap.servers": self.address, "group.id": "test", "log_level": 0})
        _, count = consumer.get_watermark_offsets(TopicPartition(topic, 0), 30)
        consumer.assign([TopicPartition(topic, 0, 0)])
        messages = consumer.consume(count, 60) if count else []
        consumer.close()
        return messages

    def topics(self):
        return set(self.admin.list_topics(timeout=30).topics)

    def create(self, topic, partitions):
        self.admin.create_topics([NewTopic(topic, partitions)])[topic].result()
        while topic not in self.topics():
            time.sleep(0.1)

    def grow(self, topic, partitions):
        def count():
            return len(self.admin.list_topics(topic, timeout=30).topics[topic].partitions)

        if count() < partitions:
            self.admin.create_partitions([NewPartitions(topic, partitions)])[topic].result()
        while count() < partitions:
            time.sleep(0.1)

    def delete(self, topic):
        self.admin.delete_topics([topic])[topic].result()
        while topic in self.topics():
            time.sleep(0.1)

    def allow_only(self, topic, operation):
        rule = AclBinding("topic", topic, "literal", "User:reader", "*", operation, "allow")
        self.admin.create_acls([rule])[rule].result()
        query = AclBindingFilter("topic", topic, "literal", None, None, "any", "any")
        while not self.admin.describe_acls(query).result():
            time.sleep(0.1)
