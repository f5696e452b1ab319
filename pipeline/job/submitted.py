"""A job that an engine is running, as its launcher sees it."""

import re
import sys
import threading
from dataclasses import dataclass
from typing import Any

from ...transforms.errors import UserError
from ..terminal import printable
from .flink import FlinkJob


def user_error(text: str) -> UserError | None:
    """Runners wrap a worker's exception, and some keep only its text."""
    found = re.search(r"UserError: (.+?)(?: \[while running |$)", text, re.MULTILINE)
    return UserError(found[1]) if found else None


@dataclass
class Submitted:
    result: Any  # Beam's
    on_flink: FlinkJob | None = None
    _fault: UserError | None = None

    def wait(self) -> None:
        if self.on_flink:
            threading.Thread(target=self._watch, args=[self.on_flink], daemon=True).start()
        try:
            self.result.wait_until_finish()
        except Exception:
            if self._fault:
                raise self._fault from None
            raise

    def cancel(self) -> None:
        """A job on a cluster would outlive this process."""
        if self.on_flink and self.on_flink.cancel():
            _say(f"The job {self.on_flink.name} was cancelled in Flink.")
        else:
            _say("The runner was asked to cancel the job. On a cluster, check that it has.")
        self.result.cancel()

    def _watch(self, job: FlinkJob) -> None:
        """Flink would restart the job for ever, in silence, even for a fault that only the user can mend."""
        for trace in job.failures():
            if fault := user_error(trace):
                self._fault = fault
                job.cancel()
                return
            causes = re.findall(r"^(?:Caused by: )?[\w.$]+(?:Error|Exception): .*", trace, re.MULTILINE)
            _say(f"peekproof: Flink reports a failure: {causes[-1] if causes else trace[:200]}")


def _say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)
