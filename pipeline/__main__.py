"""The `peekproof` program: settings that are only safe for a whole process, then the command line."""

import ctypes
import gc
import sys
from contextlib import suppress

from .cli import main

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


class _WithoutPandas:
    """Beam and Arrow import pandas if it is there, which is slow, and nothing here uses it."""

    @staticmethod
    def find_spec(fullname: str, path: object, target: object = None) -> None:
        if fullname == "pandas":
            raise ModuleNotFoundError("peekproof does not load pandas", name=fullname)


def program() -> int:
    sys.meta_path.insert(0, _WithoutPandas())
    gc.set_threshold(100_000)
    with suppress(OSError, AttributeError, TypeError):
        # Otherwise glibc hands each of NumPy's temporary arrays back, and its pages fault in anew.
        library = ctypes.CDLL(None)
        library.mallopt(_MMAP_THRESHOLD, 1 << 25)
        library.mallopt(_TRIM_THRESHOLD, 1 << 27)
    code = main()
    gc.freeze()  # spares the exit a walk over Beam's objects
    return code


if __name__ == "__main__":
    sys.exit(program())
