"""Chooses the runner from Beam's options, gets the package to its workers, and runs a pipeline on it."""

import atexit
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Self

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, SetupOptions, StandardOptions
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner

from ...transforms.errors import UserError
from ...transforms.steps.layout import Layout
from .. import storage
from . import flink
from .submitted import Submitted, user_error
from .tuning import tune

_OURS = [
    "--complete",
    "--until",
    "--shards",
    "--follow",
    "--state",
    "--sink",
    "--rebuild",
    "--detach",
    "--notify",
]
_SETUP_FILE = Path(__file__).resolve().parents[2] / "setup.py"


@dataclass(frozen=True)
class Engine:
    """An empty pipeline. A job that is `in_process` may use this machine's threads and disk."""

    pipeline: beam.Pipeline
    options: dict[str, Any]
    in_process: bool = False
    live: bool = False
    detach: bool = False

    @classmethod
    def of(cls, beam_options: Sequence[str], *, live: bool, detach: bool = False) -> Self:
        options = PipelineOptions(list(beam_options))
        known = options.get_all_options()
        runner = known["runner"]
        for flag in (word.partition("=")[0] for word in beam_options if word.startswith("--")):
            # Some runners take options that the SDK does not know, but a mistyped --complete must not pass.
            if flag[2:] not in known and (not runner or get_close_matches(flag, _OURS, cutoff=0.7)):
                raise UserError(f"{flag} is no option of peekproof or Beam. See `peekproof run --help`.")
        if detach and (not runner or re.search("direct|prism|fnapi", runner.lower()) or _loops_back(known)):
            raise UserError(
                "--detach needs a cluster with workers of its own. "
                "Leave it out, or give --runner and an environment."
            )
        if not runner:
            # Named outright, because DirectRunner would first try to download Prism.
            alone = known["direct_running_mode"] == "in_memory" and known["direct_num_workers"] == 1
            return cls(beam.Pipeline(FnApiRunner(), options), known, alone, live)
        if live and "spark" in runner.lower():
            raise UserError(
                "Spark cannot run a stream: it has no timers there. Use Flink, or run a backfill."
            )
        options = PipelineOptions([*_default_options(known, live=live), *beam_options])
        known = options.get_all_options()
        if live:
            options.view_as(StandardOptions).streaming = True
        if _needs_package(known):
            options.view_as(SetupOptions).setup_file = _copy_checkout()
        try:
            return cls(beam.Pipeline(options=options), known, False, live, detach)
        except (ValueError, ImportError) as error:
            raise UserError(f"--runner {runner}: {error}") from None

    @property
    def builds_only(self) -> bool:
        """Whether the job is only drawn up here, for a dry run or a template."""
        return any(
            self.options.get(name) for name in ("dry_run", "template_location", "output_executable_path")
        )

    def readers(self, layout: Layout) -> int:
        """How many read a live source at once."""
        if re.search("direct|fnapi", (self.options["runner"] or "direct").lower()):
            return layout.threads  # these runners cannot hand a stream's elements out
        workers = max(self.options[name] or 0 for name in ("parallelism", "num_workers", "max_num_workers"))
        return workers if workers > 0 else layout.shards

    def end_with(self, last: Any) -> None:
        """Takes the collection that the last stage gives."""
        if _may_be_flink(self.options) and not self.live:
            flink.keep_workers(last)

    def check_reach(self, places: Sequence[str | None]) -> None:
        if "dataflow" in (self.options["runner"] or "").lower() and not self.options["dry_run"]:
            for place in filter(storage.is_local, filter(None, places)):
                raise UserError(f"{place}: Dataflow's workers cannot reach this machine. Give a gs:// path.")

    def run(self, submitted: Callable[[Submitted], None] = lambda job: None) -> None:
        """Waits for the job, unless it is detached. If the wait is interrupted, the job is cancelled."""
        if not self.options["runner"] or self.live:
            tune(live=self.live)
        job, began = None, time.time()
        try:
            result = self.pipeline.run()
            if not (self.builds_only or self.detach):
                on_flink = flink.FlinkJob.of(self.options, began) if _may_be_flink(self.options) else None
                job = Submitted(result, on_flink)
                submitted(job)
                job.wait()
        except KeyboardInterrupt:
            if job:
                job.cancel()
            raise
        except Exception as error:
            text = f"{type(error).__name__}: {error}"
            if found := user_error(text):
                raise found from None
            if "KeyboardInterrupt" in text:
                raise KeyboardInterrupt from None
            raise


def _default_options(known: dict[str, Any], *, live: bool) -> list[str]:
    """Those that come before the user's own, which thus prevail."""
    options = [] if _loops_back(known) else [f"--beam_plugins={__package__}.worker"]
    if _may_be_flink(known):
        options.append("--experiments=disable_logging_submission_environment")  # it runs pip, for a log line
        options.append(f"--job_name=peekproof-{uuid.uuid4().hex[:8]}")
        options += flink.STREAM_OPTIONS if live else ()
    return options


def _may_be_flink(known: dict[str, Any]) -> bool:
    return bool(re.search("flink|portable", (known["runner"] or "").lower()))


def _loops_back(known: dict[str, Any]) -> bool:
    """Whether the workers run inside the launcher."""
    runner, environment = known["runner"].lower(), known["environment_type"]
    cluster = known["flink_master"] not in ("[auto]", "[local]") or known["spark_master_url"][:5] != "local"
    return environment == "LOOPBACK" or not (environment or cluster or re.search("dataflow|portable", runner))


def _copy_checkout() -> str:
    """Gives the setup file of a copy. Beam builds beside it, where two launches would collide."""
    copy = Path(tempfile.mkdtemp(prefix="peekproof-"))
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    for name in ("stats", "transforms", "pipeline", "compat"):
        shutil.copytree(_SETUP_FILE.parent / name, copy / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(_SETUP_FILE.parent / name, copy)
    return str(shutil.copy(_SETUP_FILE, copy))


def _needs_package(known: dict[str, Any]) -> bool:
    """Whether the workers are elsewhere, and nothing else brings peekproof to them."""
    worker = f"{known['environment_config']} {known['environment_options']}"
    if _loops_back(known) or "peekproof-worker" in worker:
        return False
    environment = known["environment_type"]
    image = environment in (None, "DOCKER") and (known["environment_config"] or known["environment_options"])
    if image or any(known[name] for name in ("setup_file", "extra_packages", "sdk_container_image")):
        return False
    if not _SETUP_FILE.exists() and environment in (None, "DOCKER"):
        raise UserError(
            "The workers need peekproof. Run it from a checkout, or give --sdk_container_image, "
            "or --extra_package with its wheel."
        )
    return _SETUP_FILE.exists()
