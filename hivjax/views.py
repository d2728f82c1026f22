"""Lets results display themselves in Jupyter without depending on the code that draws them."""

from functools import singledispatch
from importlib import import_module

from hivjax.lazy import IMPORT_LOCK

_REGISTERING_MODULE = "hivjax.report.notebook"  # loaded on first display, because it is large


@singledispatch
def html_view(result: object) -> str:
    """The HTML that a notebook shows for a result. `report/notebook.py` registers each type."""
    raise TypeError(f"No notebook view is registered for {type(result).__name__}.")


class HasNotebookView:
    """Base class of the objects that have an `html_view`."""

    def _repr_html_(self) -> str:
        with IMPORT_LOCK:
            import_module(_REGISTERING_MODULE)
        return html_view(self)
