"""Limits on the size of input. Each is checked before the work that it guards."""

from hivjax.errors import InputError

FILE_BYTES = 100_000_000
UNPACKED_BYTES = 500_000_000
ROWS = 1_000_000
COLUMNS = 5000
CELLS = 20_000_000
FILES = 1000
XML_ELEMENTS = 1_000_000
NESTING = 200


def check(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise InputError(
            f"It is too large: the limit is {limit:,} {what}. "
            "Keep only the regions and indicators that you need."
        )
