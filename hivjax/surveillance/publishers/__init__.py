"""Adapters for each publisher's table layout.

Each module's `adapt` recognises its publisher's tables by their content, and returns None for
others. It adds the credit and, where needed, standard headings for the common reader. New modules
in this package are discovered automatically.
"""

import pkgutil
from collections.abc import Callable
from functools import cache
from importlib import import_module

from hivjax.surveillance.context import Source
from hivjax.surveillance.layout.tables import Table


def adapted(table: Table, source: Source) -> Table:
    """Return the table as rewritten by the first adapter that recognises it, or unchanged."""
    return next(filter(None, (adapt(table, source) for adapt in _adapters())), table)


@cache
def _adapters() -> list[Callable[[Table, Source], Table | None]]:
    names = sorted(module.name for module in pkgutil.iter_modules(__path__) if not module.ispkg)
    return [import_module(f"{__name__}.{name}").adapt for name in names]
