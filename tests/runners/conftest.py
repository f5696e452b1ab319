"""Each engine on loopback. A fixture gives the options that select it."""

import pytest
from cluster import job_server
from programs import go


@pytest.fixture
def flink(tmp_path):
    with job_server("flink", tmp_path) as options:
        yield [*options, "--shards", "8", "--parallelism", "2"]


@pytest.fixture
def spark(tmp_path):
    with job_server("spark", tmp_path) as options:
        yield [*options, "--shards", "8"]


@pytest.fixture
def prism():
    return ["--runner", "PrismRunner", "--prism_location", str(go("prism"))]
