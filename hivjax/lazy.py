"""Lazy imports and lazy attributes that are safe to use from several threads."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

# Hold this around every import inside a function. When two threads import parts of one package at
# once, Python resolves the deadlock by giving one of them a half-initialised module.
IMPORT_LOCK = threading.RLock()

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property:
        """Like the standard one, but without Python 3.11's lock, which all instances share."""

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self.function, self.__doc__ = function, function.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.function.__name__, self.function(instance))


__all__ = ["IMPORT_LOCK", "cached_property"]
