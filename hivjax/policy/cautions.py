"""Warnings that a result rests on draws that should not be trusted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

_MAX_SKEW = 1.5  # the ratio of the mean to the median
_MAX_OFF_CENTRE = 1.2  # the ratio between an interval's geometric midpoint and the optimum


def runaway(outcomes: pd.DataFrame) -> Iterator[str]:
    """Yield a warning if a few draws with very large epidemics inflate the mean of infections.

    `outcomes` has the mean, median and interval of each quantity in the baseline.
    """
    for row in outcomes[outcomes.quantity == "infections"].to_dict("records"):
        if row["mean"] > _MAX_SKEW * row["median"]:
            median, mean, upper = (_rounded(row[name]) for name in ("median", "mean", "upper"))
            yield (
                "Some draws have a far larger epidemic than the rest. With no change, infections "
                f"have a median of {median} but a mean of {mean}, and 1 draw in 40 has over "
                f"{upper}. Costs and budgets go by means, so those draws weigh heavily in them. "
                "A shorter run depends less on them."
            )


def lopsided(fitted: pd.DataFrame) -> Iterator[str]:
    """Yield a warning if a least-squares fit's draws are not centred on its optimum.

    `fitted` has the fit's last year. Such draws come only from the curvature at the optimum.
    """
    rows = fitted[(fitted.indicator == "plhiv") & (fitted.ages == "15+")]
    for row in rows[:1].to_dict("records"):  # the first is for everyone
        best, lower, upper = row["median"], row["lower"], row["upper"]
        if not best / _MAX_OFF_CENTRE <= np.sqrt(lower * upper) <= best * _MAX_OFF_CENTRE:
            yield (
                "The draws of this least-squares fit stray from its best curve, which has "
                f"{_rounded(best)} adults with HIV in {row['year']}: they have {_rounded(lower)} "
                f"to {_rounded(upper)}. Fit by the default method before acting on these results."
            )


def _rounded(number: float) -> str:
    """Format a number to three significant figures, with thousands separators."""
    return f"{float(f'{number:.3g}'):,.12g}"
