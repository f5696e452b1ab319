"""Keeps Beam from setting up logging in a process that is not ours."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class _StandIn(logging.Handler):
    """Shows what Python would show if there were no handler, but for Beam's own notes."""

    def emit(self, record: logging.LogRecord) -> None:
        handlers, logger = [], logging.getLogger(record.name)
        while logger:
            handlers += logger.handlers
            logger = logger.parent
        is_alone = handlers[:1] == [self] and all(isinstance(each, _StandIn) for each in handlers)
        if is_alone and "apache_beam" not in record.pathname and logging.lastResort:
            logging.lastResort.handle(record)


@contextmanager
def traceless() -> Iterator[None]:
    """Beam calls `logging.basicConfig`, which adds a handler for good unless there is one.

    Each call adds and removes only a stand-in of its own, so calls may overlap.
    """
    root, stand_in = logging.getLogger(), _StandIn(logging.WARNING)
    if all(isinstance(each, _StandIn) for each in root.handlers):
        root.addHandler(stand_in)
    try:
        yield
    finally:
        root.removeHandler(stand_in)
