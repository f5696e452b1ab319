"""Being replaced by compat/."""

from typing import Any

from ..compat import _old_names
from ..compat.keywords import formerly

__all__ = ["formerly", "released_names"]


def released_names(module: str) -> Any:
    import sys

    return _old_names(sys.modules[module])
