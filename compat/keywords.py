"""Keywords that have been renamed since a release."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")


def formerly(**today: str) -> Callable[[T], T]:
    """Lets a function or class take the keywords that it was released with."""

    def decorate(thing: Any) -> Any:
        function = thing.__init__ if isinstance(thing, type) else thing

        @wraps(function)
        def renaming(*args: Any, **keywords: Any) -> Any:
            return function(*args, **{today.get(name, name): value for name, value in keywords.items()})

        if isinstance(thing, type):
            setattr(thing, "__init__", renaming)  # noqa: B010
        else:
            thing = renaming
        thing.__formerly__ = today
        return thing

    return decorate
