"""Chooses the runner from Beam's options."""

from collections.abc import Sequence
from difflib import get_close_matches

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions, StandardOptions
from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner

from ..transforms.errors import UserError

_OURS = ["--complete", "--until", "--shards", "--follow", "--state", "--sink"]


def make_pipeline(beam_options: Sequence[str]) -> tuple[beam.Pipeline, bool]:
    """An empty pipeline, and whether all of it will run in this process."""
    options = PipelineOptions(list(beam_options))
    # A mistyped --complete must not pass as an option for some runner.
    known = options.get_all_options()
    runner = options.view_as(StandardOptions).runner
    for flag in (word.partition("=")[0] for word in beam_options if word.startswith("--")):
        # Some runners take options that the Python SDK does not know.
        if flag[2:] not in known and (not runner or get_close_matches(flag, _OURS, cutoff=0.7)):
            raise UserError(f"{flag} is no option of peekproof or Beam. See `peekproof run --help`.")
    if not runner:
        # Named outright, because DirectRunner would first try to download Prism.
        direct = options.view_as(DirectOptions)
        alone = direct.direct_running_mode == "in_memory" and direct.direct_num_workers == 1
        return beam.Pipeline(FnApiRunner(), options), alone
    try:
        return beam.Pipeline(options=options), False
    except (ValueError, ImportError) as error:
        raise UserError(f"--runner {runner}: {error}") from None
