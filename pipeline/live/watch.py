"""What the launcher does while a live job runs: it tells of each step and fault, and refreshes the report."""

import gc
import os
import re
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ...transforms.errors import UserError
from ..connectors.notify import Notifier
from ..connectors.silence import silence
from ..output import stored
from ..report.news import Alerts
from ..report.page import write_report
from ..terminal import printable

_MOST_REASONS = 3
_MOST_WARNINGS = 20  # at a time
_NOTIFY_AGAIN = 60.0  # seconds after a post has failed


def watch(folder: str, notifier: Notifier | None = None, on_stop: Callable[[], None] = lambda: None) -> None:
    """Watches the output folder from other threads. A signal ends the process, after `on_stop`."""

    def leave(*_: object) -> None:
        # Every published step is saved already, so there is nothing to wind down.
        os.write(sys.stderr.fileno(), b"Stopped. The same command carries on.\n")
        try:
            on_stop()
        finally:
            os._exit(0)

    _on_signal(leave)
    gc.set_threshold(2000)  # the program starts with a threshold that suits only a short life
    print("Following. Stop with Ctrl-C.", flush=True)
    news = threading.Event()
    threading.Thread(target=_refresh, args=[folder, news], daemon=True).start()
    if notifier:
        # In its own thread, so that a slow webhook holds nothing up.
        threading.Thread(target=_notify, args=[folder, notifier, news], daemon=True).start()


def cancel_on_signal(result: Any) -> None:
    """A signal ends the process, after `result.cancel()`."""

    def cancel(*_: object) -> None:
        result.cancel()
        sys.exit(0)

    _on_signal(cancel)


@dataclass
class Faults:
    """Words what has gone wrong since the last summary that it was shown."""

    reasons: Counter[str] = field(default_factory=Counter)
    late: int = 0
    warnings: set[str] = field(default_factory=set)
    source: str | None = None  # its kind of silence
    read: int = 0  # the rows that had come before that
    slow_partition: str | None = None

    def new_in(self, summary: dict[str, Any]) -> list[str]:
        return [
            *self._rows(summary),
            *self._warnings(summary),
            *self._source(summary),
            *self._partition(summary),
        ]

    def _rows(self, summary: dict[str, Any]) -> Iterator[str]:
        reasons = Counter(summary["rejected_reasons"])
        for reason, rows in (reasons - self.reasons).most_common(_MOST_REASONS):
            example = summary.get("rejected_examples", {}).get(reason)
            such_as = f", such as {example}" if example else ""
            yield f"{rows:,} rejected: {reason}{such_as}. See rejected/."
        if (late := summary["rows_late"] - self.late) > 0:
            yield f"{late:,} came too late for their window, and do not count. Consider a longer `lateness`."
        self.reasons, self.late = reasons, summary["rows_late"]

    def _warnings(self, summary: dict[str, Any]) -> Iterator[str]:
        # Many carry a count that grows, which does not make them news.
        current = {_gist(warning): warning for warning in summary["warnings"]}
        new = [warning for gist, warning in current.items() if gist not in self.warnings]
        yield from new[:_MOST_WARNINGS]
        if new[_MOST_WARNINGS:]:
            yield "summary.json has more warnings."
        self.warnings = set(current)

    def _source(self, summary: dict[str, Any]) -> Iterator[str]:
        found = silence(summary)
        is_over = self.source == "unreachable" or (self.source and summary["rows_read"] > self.read)
        if found and found.kind != self.source:
            self.source, self.read = found.kind, summary["rows_read"]
            yield found.sentence
        elif not found and is_over:
            self.source = None
            yield "The source is back."

    def _partition(self, summary: dict[str, Any]) -> Iterator[str]:
        slow = (summary.get("source") or {}).get("slow_partition")
        if slow and slow != self.slow_partition:
            yield f"Partition {slow} is far behind the others, and windows wait for it. Check its producers."
        self.slow_partition = slow


def _gist(warning: str) -> str:
    return re.sub(r"(?<!\S)\(?-?\d[\d,.]*(e[-+]\d+)?%?\)?(?![^\s,;])", "#", warning)


def _refresh(folder: str, news: threading.Event) -> None:
    shown = reported = failure = None
    faults, alerts, report_due = Faults(), Alerts(), 0.0
    while True:
        try:
            summary = stored.read_summary(folder)
            stepped = shown != (summary["run"], summary["step"])
            shown = summary["run"], summary["step"]
            if stepped:
                tallies = ", ".join(
                    f"{summary[f'rows_{name}']:,} {name}" for name in ("read", "rejected", "late")
                )
                extent = f"up to {summary['until']}" if summary["until"] else "no window yet"
                print(f"published {extent}; rows: {tallies}", flush=True)
            lines = [*faults.new_in(summary), *(alerts.new_in(folder) if stepped else ())]
            for line in lines:
                _say(line)
            if stepped or lines:
                news.set()
            if reported != shown and (began := time.monotonic()) >= report_due:
                write_report(folder)
                # The report reads every past window, so it gets at most a tenth of the time.
                reported, report_due = shown, began + 10 * (time.monotonic() - began)
        except UserError:
            shown = None  # nothing is published yet
        except Exception as error:
            # A store that is away for a moment must not end the watch.
            if failure != repr(error):
                _say(f"Could not refresh the report: {error}")
            failure = repr(error)
        time.sleep(1)


def _notify(folder: str, notifier: Notifier, news: threading.Event) -> None:
    while news.wait():
        news.clear()
        while not notifier.tell(folder):
            time.sleep(_NOTIFY_AGAIN)


def _say(line: str) -> None:
    print(f"peekproof: {printable(line)}", file=sys.stderr, flush=True)


def _on_signal(handler: Callable[..., None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)
