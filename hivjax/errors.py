"""The errors that hivjax raises, and the wording that they share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_MAX_LISTED = 12


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


class SolveError(RuntimeError):
    """The equations could not be solved. The message says why."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """An error for a name that is not among `known`, with the nearest ones suggested."""
    choices = {choice.casefold(): choice for choice in known}
    near = get_close_matches(str(name).casefold(), choices, n=3)
    if near:
        hint = f" Did you mean {' or '.join(choices[key] for key in near)}?"
    elif choices:
        more = ", ..." if len(choices) > 4 * _MAX_LISTED else ""
        listed = list(choices.values())[: _MAX_LISTED if more else None]
        hint = f" Choose from: {', '.join(listed)}{more}"
    else:
        hint = " There are none."
    return InputError(f"Unknown {kind} {name!r}.{hint}")


def cannot(action: str, path: object, error: OSError) -> InputError:
    return InputError(f"Cannot {action} {path}: {(error.strerror or str(error)).lower()}.")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Starts the message of any `InputError` with `place`, if there is one."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}" if place else str(error)) from None
