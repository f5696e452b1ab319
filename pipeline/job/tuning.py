"""Beam's private names that the command sets in its own process. A job gives the same rows without them."""

import ctypes
import sys
from contextlib import suppress
from functools import reduce
from importlib import import_module
from typing import Any, NamedTuple

_RUNNERS = "apache_beam.runners"
_CONNECTOR = "apache_beam.io.gcp.bigquery"  # the first of those that Beam imports if it can
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # of glibc's mallopt


class Setting(NamedTuple):
    module: str
    path: str  # of attributes, from the module
    value: Any
    only_live: bool = False


SETTINGS = (
    # Each stage ends by waiting for a thread that wakes only every 200 ms.
    Setting(f"{_RUNNERS}.worker.statesampler", "StateSampler.__init__.__defaults__", (4,)),
    # The state is in memory anyway, and weighing each entry for the cache walks every module.
    Setting(f"{_RUNNERS}.portability.fn_api_runner.worker_handlers", "STATE_CACHE_SIZE_MB", 0),
    # The runner keeps every bundle's metrics for a result that a stream never gives.
    Setting(
        f"{_RUNNERS}.portability.fn_api_runner.fn_runner",
        "consolidate_monitoring_infos",
        lambda infos: [],
        only_live=True,
    ),
)
_allowed = False


def allow() -> None:
    """Says that this process is the command's own."""
    global _allowed
    _allowed = True


def load_ahead() -> None:
    """Loads what the command will need, while other threads read. Later it would leave them idle.

    A job in this process needs none of Google's connectors to come with Beam.
    """
    if not _allowed or "apache_beam" in sys.modules:
        return
    sys.modules[_CONNECTOR] = None  # pyright: ignore[reportArgumentType]
    try:
        import_module("apache_beam")
    finally:
        del sys.modules[_CONNECTOR]
    import_module("..report.table", __package__)
    import_module("..report.page", __package__).prepare()


def tune(*, live: bool) -> None:
    """Spares the in-process runner some costs, if that is allowed. A name that has changed is left alone."""
    for setting in SETTINGS:
        if _allowed and (live or not setting.only_live) and (found := find(setting)):
            setattr(*found, setting.value)
    if _allowed and not live:
        # Otherwise glibc hands a thread's heaps back after each shard, and their pages fault in anew.
        _set_malloc(_TOP_PAD, 1 << 26)


def keep_freed_memory() -> None:
    """Otherwise glibc hands each of NumPy's temporary arrays back, and its pages fault in anew."""
    _set_malloc(_MMAP_THRESHOLD, 1 << 25)
    _set_malloc(_TRIM_THRESHOLD, 1 << 27)


def _set_malloc(parameter: int, value: int) -> None:
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).mallopt(parameter, value)


def find(setting: Setting) -> tuple[Any, str] | None:
    """The object that has the name, and the name, if its value still has the form of ours."""
    *steps, name = setting.path.split(".")
    with suppress(ImportError, AttributeError):
        owner = reduce(getattr, steps, import_module(setting.module))
        if _form(getattr(owner, name)) == _form(setting.value):
            return owner, name
    return None


def _form(value: Any) -> Any:
    return tuple(map(type, value)) if isinstance(value, tuple) else type(value)
