"""A real Kafka broker on loopback, in KRaft mode. Maven fetches it into a cache."""

import os
import socket
import subprocess
import time
from pathlib import Path

import fasteners
from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient, NewTopic

VERSION = "4.4.0"
CACHE = Path(os.environ.get("PEEKPROOF_CACHE", Path.home() / ".cache/peekproof")) / f"kafka-{VERSION}"
PASSWORD = "not-for-the-log"
POM = f"""<project><modelVersion>4.0.0</modelVersion>
<groupId>peekproof</groupId><artifactId>broker</artifactId><version>1</version>
<dependencies><dependency>
<groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId><version>{VERSION}</version>
</dependency></dependencies></project>"""


def fetch():
    with fasteners.InterProcessLock(CACHE / "lock"):
        if not (CACHE / "fetched").exists():
            (CACHE / "pom.xml").write_text(POM)
            subprocess.run(
                ["mvn", "-q", "-B", "dependency:copy-dependencies", "-DoutputDirectory=lib"],
                cwd=CACHE,
                check=True,
            )
            (CACHE / "fetched").touch()


class Broker:
    """`address` is open, and `secure` wants SASL/PLAIN as the user `reader`."""

    def __init__(self, folder):
        fetch()
        listeners = [socket.create_server(("127.0.0.1", 0)) for _ in range(3)]
        self.address, self.secure, controller = (f"127.0.0.1:{each.getsockname()[1]}" for each in listeners)
        for each in listeners:
            each.close()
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
        self.java = ["java", "-Xmx512m", "-XX:TieredStopAtLevel=1", "-cp", f"{CACHE}/lib/*"]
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

    def create(self, topic, partitions):
        self.admin.create_topics([NewTopic(topic, partitions)])[topic].result()
        while self.admin.list_topics(topic, timeout=30).topics[topic].error:
            time.sleep(0.1)
