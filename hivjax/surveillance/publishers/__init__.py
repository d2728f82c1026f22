"""What is peculiar to each publisher. Each module's `adapt` knows its tables by their content, and
gives them their credit and, where they need it, plain headings for the common reader. A new module
here is found by itself."""

import pkgutil
from collections.abc import Callable
from functools import cache
from importlib import import_module

from hivjax.surveillance.context import Source
from hivjax.surveillance.layout.tables import Table


def adapted(table: Table, source: Source) -> Table:
    return next(filter(None, (adapt(table, source) for adapt in _adapters())), table)


@cache
def _adapters() -> list[Callable[[Table, Source], Table | None]]:
    names = sorted(module.name for module in pkgutil.iter_modules(__path__) if not module.ispkg)
    return [import_module(f"{__name__}.{name}").adapt for name in names]
