"""What is decided before any engine starts."""

from inspect import signature

import pytest
from apache_beam.options.pipeline_options import SetupOptions
from apache_beam.runners.portability.fn_api_runner import fn_runner, worker_handlers
from apache_beam.runners.worker.statesampler import StateSampler
from harness import assert_same, drop, results, run
from naive import PLAN, expected_rows, random_log

from peekproof.pipeline.job import runners, tuning
from peekproof.transforms.errors import UserError

CLUSTER = ["--runner=FlinkRunner", "--flink_master=127.0.0.1:1"]


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        (["--follow", "--runner", "SparkRunner"], "Spark cannot run a stream"),
        (["--runner=PortableRunner", "--compelte"], "--compelte is no option"),
    ],
)
def test_refusals(options, cure, logs, tmp_path, capsys):
    assert run(logs, PLAN, tmp_path / "out", *options) == 2
    assert cure in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "sent"),
    [
        (CLUSTER, True),
        (["--runner=SparkRunner", "--environment_type=PROCESS", "--environment_config={}"], True),
        (["--runner=FlinkRunner"], False),
        (
            [*CLUSTER, "--environment_type=PROCESS", "--environment_option=process_command=peekproof-worker"],
            False,
        ),
        ([*CLUSTER, "--environment_type=LOOPBACK"], False),
        ([*CLUSTER, "--environment_type=DOCKER", "--environment_config=image"], False),
    ],
)
def test_a_checkout_is_sent_to_workers_that_lack_it(options, sent):
    engine = runners.Engine.of(options, live=False)
    assert bool(engine.pipeline.options.view_as(SetupOptions).setup_file) == sent


def test_an_installed_copy_asks_for_an_image(tmp_path, monkeypatch):
    monkeypatch.setattr(runners, "_SETUP_FILE", tmp_path / "setup.py")
    with pytest.raises(UserError, match="--sdk_container_image"):
        runners.Engine.of(CLUSTER, live=False)


def test_beam_still_has_the_names_that_the_command_tunes():
    """Setting a name that Beam no longer reads would silently bring back a live run's leak."""
    assert all(map(tuning.find, tuning.SETTINGS))
    assert "consolidate_monitoring_infos" in fn_runner.FnApiRunner.run_stages.__code__.co_names
    assert "STATE_CACHE_SIZE_MB" in worker_handlers.EmbeddedWorkerHandler.__init__.__code__.co_names
    optional = [it for it in signature(StateSampler).parameters.values() if it.default is not it.empty]
    assert [it.name for it in optional] == ["sampling_period_ms"]


def test_a_run_is_right_if_those_names_are_gone_or_changed(logs, tmp_path, monkeypatch):
    sampler, cache, _ = tuning.SETTINGS
    settings = [
        sampler._replace(module="apache_beam.gone"),
        sampler._replace(path="Gone.__init__.__defaults__"),
        sampler._replace(value=("another", "form")),
        cache._replace(path="GONE"),
    ]
    monkeypatch.setattr(tuning, "SETTINGS", settings)
    monkeypatch.setattr(tuning, "_allowed", True)
    drop(log := random_log(0), logs / "0.csv")
    assert run(logs, PLAN, tmp_path / "out", "--complete") == 0
    assert_same(results(tmp_path / "out"), expected_rows(log))
    assert not hasattr(worker_handlers, "GONE")
