"""Explain which R0 a fit reports, and show the R0 under heterogeneous risk beside it."""

from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from hivjax.calibration.results.fit import Fit
from hivjax.files import write_csv

HEADING, FILE = "R0, uneven risk", "uneven_r0.csv"
_CACHE: WeakKeyDictionary[Fit, pd.DataFrame] = WeakKeyDictionary()


def intervals(fit: Fit) -> pd.DataFrame:
    """Return `fit.uneven_r0()`, cached because the CSV, the report and the terminal all use it."""
    if fit not in _CACHE:
        _CACHE[fit] = fit.uneven_r0()
    return _CACHE[fit]


def _is_declared(fit: Fit) -> bool:
    return any(notes.uneven_risk for notes in fit._notes.values())


def which_r0(fit: Fit) -> str:
    if not _is_declared(fit):
        return (
            "R0 and its interval allow for no differences in risk but the model's own. Where a "
            "small group that it lacks has most of the contacts, the true R0 can be much higher."
        )
    return (
        f"R0 is that of an evenly mixing population with this history. '{HEADING}' also allows for "
        "a small, very active group that was infected before the data could show it. Quote that "
        "one for the real population; its upper limit comes from a prior, not from these data."
    )


def beside_r0(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table of regions with the uneven-risk R0 inserted after R0, if there is one.

    It is withheld wherever the table withholds R0.
    """
    if _is_declared(fit):
        estimates = intervals(fit)
        texts = pd.Series(
            map(_format_interval, estimates["median"], estimates.lower, estimates.upper)
        )
        table.insert(list(table).index("R0") + 1, HEADING, texts.where(table.R0 != "–", "–"))
    return table


def _format_interval(*ends: float) -> str:
    """Format a median and an interval, with a precision that ignores the interval's width.

    Rounding to suit so wide an interval could put the value below the R0 beside it.
    """
    if not np.isfinite(ends).all():
        return "–"
    return "{} ({} to {})".format(*(f"{end:.{int(end < 20)}f}" for end in ends))


def write(fit: Fit, folder: Path) -> None:
    if _is_declared(fit):
        write_csv(intervals(fit), folder / FILE)
