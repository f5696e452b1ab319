"""A Beam plugin that notes each bundle's stage and CPU time, in the file that STAGE_TIMES names."""

import os
import time
from typing import Any

from apache_beam.runners.worker.bundle_processor import BundleProcessor

STAGES = ("Poll", "Readers", "Attribute", "Accumulate", "Compare", "Correct", "Write")
_process_bundle = BundleProcessor.process_bundle


def _timed(processor: BundleProcessor, *arguments: Any) -> Any:
    began = time.thread_time()
    result = _process_bundle(processor, *arguments)
    names = " ".join(each.unique_name for each in processor.process_bundle_descriptor.transforms.values())
    stage = next((stage for stage in STAGES if stage in names), "other")
    with open(os.environ["STAGE_TIMES"], "a") as file:
        print(stage, time.thread_time() - began, file=file)
    return result


BundleProcessor.process_bundle = _timed
