"""Users' TOML files, and checks on the values that they hold."""

import math
import os
import tomllib
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from hivjax.errors import InputError, cannot, located, unknown
from hivjax.text import decode

MAX_BYTES = 1_000_000


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Parse a TOML file into a dict, whatever its encoding and line endings."""
    try:
        if not Path(path).is_file():
            raise InputError(f"There is no file {path}.")
        with Path(path).open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise cannot("read", path, error) from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES / 1e6:g} MB, too large for a TOML file.")
    with located(path):
        text = decode(raw).replace("\r\n", "\n").replace("\r", "\n")
        try:
            return tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            curly = any(quote in text for quote in "\u2018\u2019“”")
            hint = ' It has curly quotes; TOML takes only straight ones (").' if curly else ""
            raise InputError(f"It is not valid TOML: {error}.{hint}") from None


def known_keys(table: Any, keys: Iterable[str], what: str = "key") -> dict[str, Any]:
    """Return `table` with its keys spelt as in `keys`, and reject unknown or repeated keys.

    Matching ignores letter case and the difference between `-` and `_`.
    """
    if not isinstance(table, Mapping):
        raise InputError(f"Expected a table of NAME = VALUE, not {table!r}.")
    keys = list(keys)
    spellings = {_normalise_key(key): key for key in keys}
    normalised: dict[str, Any] = {}
    for written_key, value in table.items():
        key = written_key if written_key in keys else spellings.get(_normalise_key(written_key))
        if key is None:
            raise unknown(what, written_key, keys)
        if key in normalised:
            raise InputError(f"{key} is given twice.")
        normalised[key] = value
    return normalised


def as_number(value: Any, what: str, lower: float = -math.inf, upper: float = math.inf) -> float:
    """Return `value` as a finite number within the bounds. Text such as "30%" becomes 0.3."""
    try:
        if isinstance(value, str) and value.strip().endswith("%"):
            number = float(value.strip()[:-1]) / 100
        elif isinstance(value, Real) and not isinstance(value, bool):
            number = float(value)
        else:
            raise ValueError
    except (ValueError, OverflowError):
        raise InputError(f"{what} must be a number, not {value!r}.") from None
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, not {value}.")
    if not lower <= number <= upper:
        allowed = f"from {lower:g} to {upper:g}" if upper < math.inf else f"at least {lower:g}"
        raise InputError(f"{what} must be {allowed}, not {value}.")
    return number


def as_text(value: Any, what: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{what} must be text in quotes, not {value!r}.")
    return value.strip()


def _normalise_key(key: object) -> str:
    return str(key).strip().casefold().replace("-", "_").replace(" ", "_")
