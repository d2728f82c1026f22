"""R0, with doubt about differences in risk that the data cannot show.

Under proportionate mixing, contacts with a coefficient of variation `cv` multiply R0 by 1 + cv².
Differences that drove the observed growth are in the fitted R0 already. Those of a small group that
was saturated before then are not, and are taken to leave no mark on the likelihood. So the hidden
`cv` keeps its prior, and is integrated out exactly, after the fit.

That prior is the larger of zero and a normal variable with standard deviation `spread`. Its half at
zero keeps 95% coverage where nothing is hidden: the lower limit is below R0's 5% quantile.
"""

from collections.abc import Sequence

import numpy as np

from hivjax.lazy import IMPORT_LOCK

_HALVINGS = 40
_WIDEST = 6.0  # standard deviations


def share_below(value: float, draws: np.ndarray, spread: float) -> float:
    """The chance that R0 with uneven risk is at most `value`, given draws of the model's own."""
    with IMPORT_LOCK:
        from scipy.special import ndtr

    draws = draws[np.isfinite(draws)]
    cv = np.sqrt(value / draws[draws <= value] - 1)
    return float(np.sum(ndtr(cv / spread) if spread else len(cv)) / len(draws))


def quantiles(draws: np.ndarray, spread: float, shares: Sequence[float]) -> list[float]:
    if not len(draws := draws[np.isfinite(draws) & (draws > 0)]):
        return [np.nan] * len(shares)

    def quantile(share: float) -> float:
        low, high = draws.min(), draws.max() * (1 + (_WIDEST * spread) ** 2)
        for _ in range(_HALVINGS):
            middle = np.sqrt(low * high)
            is_past = share_below(middle, draws, spread) >= share
            low, high = (low, middle) if is_past else (middle, high)
        return float(high)

    return list(map(quantile, shares))
