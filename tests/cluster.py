"""Flink and Spark on loopback: Beam's job server for each, and a standalone Flink cluster."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.request import urlopen

import psutil
from programs import flink, free_ports, java, serving

_OPENED = [
    f"--add-opens=java.base/{package}=ALL-UNNAMED"
    for package in ("java.lang", "java.lang.invoke", "java.nio", "java.util", "sun.nio.ch")
]
_SETTINGS = (Path(__file__).parents[1] / "deploy/flink-conf.yaml").read_text()
_EMBEDDED = """
rest.bind-address: 127.0.0.1
rest.bind-port: 0
jobmanager.bind-host: 127.0.0.1
taskmanager.bind-host: 127.0.0.1
"""


def _configure(folder, settings):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "flink-conf.yaml").write_text(settings)


@contextmanager
def job_server(engine, folder, *arguments):
    """The options that select it. Without arguments, it runs each job on a cluster inside itself."""
    (port,) = free_ports(1)
    command = [
        *java(engine),
        *_OPENED,
        *["-Dspark.ui.enabled=false", f"-Djava.io.tmpdir={folder}"],
        f"org.apache.beam.runners.{engine}.{engine.title()}JobServerDriver",
        *["--job-host=127.0.0.1", f"--job-port={port}", "--artifact-port=0", "--expansion-port=0"],
        *arguments,
    ]
    if engine == "flink":
        _configure(folder, _EMBEDDED)
        command.append(f"--flink-conf-dir={folder}")
    variables = os.environ | {"SPARK_LOCAL_IP": "127.0.0.1"}
    with (
        (folder / "engine.log").open("w") as log,
        # A worker that the engine starts writes pipeline_options.json in its working directory.
        serving(command, port, stdout=log, stderr=log, env=variables, cwd=folder),
    ):
        yield ["--runner", f"{engine.title()}Runner", "--job_endpoint", f"127.0.0.1:{port}"]


class Cluster:
    """A job manager, two task managers with RocksDB, and a job server. `options` send a job there.

    Each task manager has a folder of its own, and starts a Python worker. The
    workers have this process's variables, and peekproof as it is installed here. Flink's checkpoints go to
    the folder `checkpoints`, or else to the job manager's memory.
    """

    def __init__(self, folder, checkpoints=None):
        self.folder = folder
        self.task_managers = []
        self._stack = ExitStack()
        rpc, self._port = free_ports(2)
        self.address = f"127.0.0.1:{self._port}"
        self._settings = f"{_SETTINGS}jobmanager.rpc.port: {rpc}\nrest.port: {self._port}\n"
        if checkpoints:
            self._settings += f"state.checkpoints.dir: {checkpoints.as_uri()}\n"

    def __enter__(self):
        with ExitStack() as self._stack:
            self._start("manager", "org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint")
            self.add_task_manager()
            self.add_task_manager()
            server = job_server("flink", self.folder / "server", f"--flink-master={self.address}")
            worker = Path(sys.executable).with_name("peekproof-worker")
            self.options = [
                *self._stack.enter_context(server),
                *["--parallelism", "2", "--environment_type", "PROCESS"],
                *["--environment_option", f"process_command={worker}"],
            ]
            self.wait_until(lambda: self.ask("overview")["taskmanagers"] == 2)
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def add_task_manager(self):
        name = f"tasks-{len(self.task_managers)}"
        self.task_managers.append(
            self._start(name, "org.apache.flink.runtime.taskexecutor.TaskManagerRunner")
        )

    def ask(self, path):
        """What Flink's REST interface answers."""
        with urlopen(f"http://{self.address}/{path}", timeout=30) as answer:
            return json.load(answer)

    def jobs(self):
        """From the first to the latest."""
        return sorted(self.ask("jobs/overview")["jobs"], key=lambda job: job["start-time"])

    def records_out(self, stage):
        """How many elements each worker of the latest job's `stage` has given."""
        job = f"jobs/{self.jobs()[-1]['jid']}"
        (vertex,) = (each["id"] for each in self.ask(job)["vertices"] if stage in each["name"])
        return [task["metrics"]["write-records"] for task in self.ask(f"{job}/vertices/{vertex}")["subtasks"]]

    def logged(self, words):
        return sum(log.read_text().count(words) for log in self.folder.glob("tasks-*/log"))

    def wait_until(self, condition):
        """The limit only ends a hang."""
        deadline = time.monotonic() + 180
        while True:
            with suppress(OSError):
                if condition():
                    return
            assert time.monotonic() < deadline
            time.sleep(0.2)

    def _start(self, name, entry):
        folder = self.folder / name
        _configure(folder, self._settings)
        command = [
            *flink(),
            *_OPENED,
            "-Xmx1536m",
            "-Dorg.apache.logging.log4j.level=INFO",
            f"-Djava.io.tmpdir={folder}",
            entry,
        ]
        with (folder / "log").open("w") as log:
            process = subprocess.Popen([*command, "--configDir", folder], stdout=log, stderr=log, cwd=folder)
        self._stack.callback(kill, process)
        return process


def kill(process):
    """Ends a process and all that it has started, as the loss of its machine would."""
    if process.poll() is None:
        for each in [process, *psutil.Process(process.pid).children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
    process.wait()
