"""The tests' own engines and broker, for the benchmarks."""

import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from broker import Broker
from cluster import Cluster, job_server
from programs import go

__all__ = ["Broker", "started"]


@contextmanager
def started(name: str, folder: Path) -> Iterator[list[str]]:
    """The options that select the engine. Without a name, a job runs in its own process."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    if name == "cluster":
        with Cluster(folder, folder / "checkpoints") as cluster:
            yield cluster.options
    elif name in ("flink", "spark"):
        with job_server(name, folder) as options:
            yield [*options, "--parallelism=2"] if name == "flink" else options
    else:
        yield ["--runner=PrismRunner", f"--prism_location={go('prism')}"] if name else []
