"""What only programs written against earlier releases need. The rest of the project does not use it.

A released module gets its old names from two places: a file here with the same path, such as
`compat/transforms/enrolment.py`, and then the modules that `moved.MOVED` lists for it. This holds
whether the module is gone, or still exists and has only lost some names.
"""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from .moved import MOVED

_ROOT = "peekproof."
_HERE = Path(__file__).parent


def install() -> None:
    """Makes the old paths and names importable."""
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


def _homes(module: str) -> list[str]:
    """The modules that hold the old names of `module`."""
    old = module.removeprefix(_ROOT)
    place = _HERE.joinpath(*old.split("."))
    has_file = place.with_suffix(".py").exists() or (place / "__init__.py").exists()
    homes = [f"compat.{old}"] if has_file else []
    return [_ROOT + home for home in (*homes, *MOVED.get(old, "").split())]


def _old_names(module: ModuleType) -> Callable[[str], Any]:
    """The `__getattr__` of a released module."""

    def find(name: str) -> Any:
        # `from folder import module` asks here first, perhaps while that module is being imported.
        folder = vars(module).get("__path__")
        if not name.startswith("__") and not (folder and PathFinder.find_spec(name, folder)):
            for home in map(import_module, _homes(module.__name__)):
                if hasattr(home, name):
                    return getattr(home, name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    return find


class _Living(SourceFileLoader):
    """Loads a module that still exists, with its old names."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module).setdefault("__getattr__", _old_names(module))


class _Gone:
    """Loads a module that no file holds any more."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes = list(map(import_module, _homes(module.__name__)))
        if len(homes) == 1 and not hasattr(module, "__path__"):
            sys.modules[module.__name__] = homes[0]
            return
        public = {name for home in homes for name in vars(home) if not name.startswith("_")}
        vars(module).update(__getattr__=_old_names(module), __all__=sorted(public))


class _Finder:
    @staticmethod
    def find_spec(
        fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not fullname.startswith(_ROOT) or not _homes(fullname):
            return None
        spec = PathFinder.find_spec(fullname, path)
        if spec and spec.origin:
            spec.loader = _Living(fullname, spec.origin)
            return spec
        is_folder = _HERE.joinpath(*fullname.split(".")[1:]).is_dir()
        return ModuleSpec(fullname, _Gone(), is_package=is_folder)  # pyright: ignore[reportArgumentType]
