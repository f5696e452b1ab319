"""The wall time and peak memory of a command, over all its processes."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

PEEKPROOF = [sys.executable, "-m", "peekproof.pipeline"]

_POLL_SECONDS = 0.1
_MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024


class Failure(Exception):
    """A contender failed, or its numbers are wrong."""


class Measurement(NamedTuple):
    seconds: float
    peak_bytes: float
    output: str
    cpu_seconds: float = 0  # of the command, and of the children that it waited for


def resident_bytes(pid: int) -> int:
    """Of a process and its descendants. Pages that they share count once for each."""
    total = 0
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in (parent, *parent.children(recursive=True)):
            with suppress(psutil.Error):
                total += process.memory_info().rss
    return total


def measure(command: Sequence[str | Path], beside: Sequence[int] = ()) -> Measurement:
    """The memory includes that of the processes `beside` it.

    Keep the calling process small: Linux hands its peak memory on to the command as a floor.
    """
    finished, samples = threading.Event(), []

    def watch(pid: int) -> None:
        while not finished.wait(_POLL_SECONDS):
            samples.append(sum(map(resident_bytes, [pid, *beside])))

    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=errors)
        threading.Thread(target=watch, args=[process.pid], daemon=True).start()
        # The kernel knows the largest process's exact peak; samples catch the sum of several.
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        finished.set()
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise Failure(f"exit code {process.returncode}: {errors.read()[-2000:].strip()}")
        peak = max([usage.ru_maxrss * _MAXRSS_UNIT, *samples])
        return Measurement(seconds, peak, output.read(), usage.ru_utime + usage.ru_stime)
