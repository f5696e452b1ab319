"""A real Kafka broker on loopback, in KRaft mode."""

import subprocess
import time

from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import AdminClient, NewTopic
from programs import free_ports, java

PASSWORD = "not-for-the-log"


class Broker:
    """`address` is open, and `secure` wants SASL/PLAIN as the user `reader`."""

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
            auto.create.topics.enable=false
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
        self.process.terminate()
        self.process.wait()

    def restart(self):
        self.__exit__()
        self.__enter__()

    def send(self, topic, rows):
        """Sends a data frame as JSON events, to the first two partitions."""
        producer = Producer({"bootstrap.servers": self.address, "enable.idempotence": True, "log_level": 0})
        for at, line in enumerate(rows.to_json(orient="records", lines=True).splitlines()):
            producer.produce(topic, line, partition=at % 2)
        assert producer.flush(60) == 0

    def create(self, topic, partitions):
        self.admin.create_topics([NewTopic(topic, partitions)])[topic].result()
        while self.admin.list_topics(topic, timeout=30).topics[topic].error:
            time.sleep(0.1)
