"""The two programs: settings that are only safe for a whole process, then the command line or a worker."""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
from contextlib import suppress

from .commands.cli import main
from .job import tuning


class _WithoutUnused:
    """Beam and Arrow import pandas and MongoDB's client if they are there, which is slow."""

    @staticmethod
    def find_spec(fullname: str, path: object, target: object = None) -> None:
        if fullname in ("pandas", "bson"):
            raise ModuleNotFoundError(f"peekproof does not load {fullname}", name=fullname)


def _tune() -> None:
    tuning.allow()
    sys.meta_path.insert(0, _WithoutUnused())
    logging.getLogger("apache_beam.io.mongodbio").disabled = True  # it would miss that client aloud
    gc.set_threshold(1_000_000)
    sys.setswitchinterval(0.0003)  # threads that read need the interpreter often, and only for a moment
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin
    os.environ.setdefault("MIMALLOC_PURGE_DELAY", "10000")  # Arrow keeps freed pages this many milliseconds
    tuning.keep_freed_memory()


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    """A worker's threads end with gRPC's error when the engine hangs up. A failed job is told of anyway."""
    if not failure.exc_type.__module__.startswith("grpc"):
        threading.__excepthook__(failure)


def program() -> int:
    code: int | None = None

    # Registered first, so it runs last. Tearing Python down under gRPC's threads can abort the process.
    @atexit.register
    def leave() -> None:
        if code is not None:
            with suppress(OSError):
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(code)

    _tune()
    threading.excepthook = _thread_failed
    # As for Ctrl-C, so that spilled files are cleared away.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        code = main()
    except SystemExit as stop:
        code = stop.code if isinstance(stop.code, int) else None
        raise
    return code


def worker() -> None:
    """The `peekproof-worker` program."""
    _tune()
    from .job.boot import serve

    gc.freeze()
    gc.set_threshold(2000)  # a worker may live for months
    serve(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(program())
