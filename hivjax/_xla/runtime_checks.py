"""Makes the run-time checks of diffrax and Equinox give NaN, in hivjax's own solves only.

Those checks raise through a callback into Python, which prevents a program from being cached and
stalls a GPU. hivjax validates its inputs beforehand and reports NaN as a failed solve, so it does
not need them. Equinox's own switch, `EQX_ON_ERROR`, would also disable them in the user's code.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any

import equinox

_ACTIVE = ContextVar("failed_checks_give_nan", default=False)


@contextmanager
def failed_checks_give_nan() -> Iterator[None]:
    """Applies to the checks that this thread traces inside the block."""
    token = _ACTIVE.set(True)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def _wrap_equinox_check() -> None:
    errors: Any = getattr(equinox, "_errors", None)
    check = getattr(errors, "branched_error_if", None)
    if check is None:  # Equinox has moved it. Solves are still right, but are not cached.
        return

    @wraps(check)
    def scoped_check(*arguments: Any, **options: Any) -> Any:
        if _ACTIVE.get() and options.get("on_error") == "default":
            options["on_error"] = "nan"
        return check(*arguments, **options)

    errors.branched_error_if = scoped_check


_wrap_equinox_check()
