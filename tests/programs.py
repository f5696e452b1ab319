"""Programs from outside Python, fetched once into a cache. Run this file to fetch them all."""

import os
import re
import socket
import subprocess
import sys
import tarfile
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import fasteners

CACHE = Path(os.environ.get("PEEKPROOF_CACHE", Path.home() / ".cache/peekproof"))
SDK = "github.com/apache/beam/sdks/v2"

# The job servers are assembled from the runners' ordinary artifacts.
JAVA = {
    "kafka": ["org.apache.kafka:kafka_2.13:4.4.0"],
    "flink": ["org.apache.beam:beam-runners-flink-1.20:2.77.0", "org.slf4j:slf4j-simple:2.0.16"],
    "spark": [
        "com.fasterxml.jackson.core:jackson-core:2.15.2",  # Spark's own, which Beam's would displace
        "org.apache.spark:spark-core_2.12:3.5.10",
        "org.apache.spark:spark-streaming_2.12:3.5.10",
        "org.apache.spark:spark-common-utils_2.12:3.5.10",
        "org.apache.beam:beam-runners-spark-3:2.77.0",
    ],
}
FLINK = "apache-flink-libraries==1.20.3"  # Flink's own distribution, as PyPI has it
GO = {
    "prism": f"{SDK}/go/cmd/prism@v2.78.0",
    "container": f"{SDK}/python/container@v2.78.0",  # what starts a worker in Beam's image
}


def _once(name, recipe, fetch):
    folder = CACHE / f"{name}-{zlib.crc32(recipe.encode()):08x}"
    with fasteners.InterProcessLock(folder / "lock"):
        if not (folder / "fetched").exists():
            fetch(folder)
            (folder / "fetched").touch()
    return folder


def java(name):
    """The start of a command that runs one of the program's classes."""
    return ["java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", _class_path(name)]


def _class_path(name):
    entry = "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version></dependency>"
    pom = f"""<project><modelVersion>4.0.0</modelVersion>
        <groupId>peekproof</groupId><artifactId>{name}</artifactId><version>1</version>
        <dependencies>{"".join(entry.format(*each.split(":")) for each in JAVA[name])}</dependencies>
        </project>"""

    # Beam's job server sends Flink all its jars with each job, except those in a folder of this name.
    jars = "gradle/wrapper" if name == "flink" else "lib"

    def fetch(folder):
        (folder / "pom.xml").write_text(pom)
        copy = ["mvn", "-q", "-B", "dependency:copy-dependencies", f"-DoutputDirectory={jars}"]
        subprocess.run(copy, cwd=folder, check=True)

    return f"{_once(name, pom + jars, fetch)}/{jars}/*"


def flink():
    """The same for Flink's distribution, with Beam's runner among its libraries."""

    def fetch(folder):
        download = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", FLINK]
        subprocess.run(download, cwd=folder, check=True)
        (archive,) = folder.glob("*.tar.gz")
        (folder / "lib").mkdir(exist_ok=True)
        with tarfile.open(archive) as members:
            for member in members:
                if found := re.search(r"deps/(lib/(flink-dist|log4j)-.*\.jar)", member.name):
                    (folder / found[1]).write_bytes(members.extractfile(member).read())
        archive.unlink()

    own = f"{_once('flink-dist', FLINK, fetch)}/lib/*"
    return ["java", "-XX:+UseSerialGC", "-cp", os.pathsep.join([own, _class_path("flink")])]


def go(name):
    """The path of a program from GO, or of the one in tests/runners/NAME."""
    source = None if name in GO else Path(__file__).parent / "runners" / name

    def fetch(folder):
        install = ["go", "install", GO.get(name, ".")]
        subprocess.run(install, cwd=source or folder, env=os.environ | {"GOBIN": str(folder)}, check=True)

    recipe = "".join(file.read_text() for file in sorted(source.iterdir())) if source else GO[name]
    return _once(name, recipe, fetch) / name


def free_ports(count):
    listeners = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [each.getsockname()[1] for each in listeners]
    for each in listeners:
        each.close()
    return ports


@contextmanager
def serving(command, port, **options):
    """Runs a server, from when it listens on the loopback `port`. The limit only ends a hang."""
    with subprocess.Popen(command, **options) as process:
        try:
            deadline = time.monotonic() + 120
            while True:
                with socket.socket() as probe:
                    if not probe.connect_ex(("127.0.0.1", port)):
                        break
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.1)
            yield process
        finally:
            process.terminate()


if __name__ == "__main__":
    # Maven mostly waits for the network, while Go compiles.
    with ThreadPoolExecutor() as pool:
        distribution = pool.submit(flink)
        list(pool.map(list, [map(java, JAVA), map(go, [*GO, "pubsub"])]))
        distribution.result()
