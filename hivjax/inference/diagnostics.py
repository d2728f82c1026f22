"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021).

They equal ArviZ's, which takes longer to import than a fit takes to run.
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np


def r_hat_and_ess(draws: np.ndarray) -> tuple[float, float]:
    """Return the rank-normalised split R-hat and the bulk effective sample size.

    `draws` has the axes (chain, draw). Both results are NaN if there are too few chains or draws,
    or if the draws are constant or not finite.
    """
    if len(draws) < 2 or draws.shape[1] < 4 or not np.isfinite(draws).all() or np.ptp(draws) == 0:
        return np.nan, np.nan
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(split), _normal_scores(np.abs(split - np.median(split)))
    with np.errstate(all="ignore"):
        return float(max(_r_hat(bulk), _r_hat(tails))), _ess(bulk)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(draws, return_inverse=True, return_counts=True)
    twice_the_rank = 2 * np.cumsum(counts) - counts + 1  # ties share their mean rank
    return _scores_by_half_rank(draws.size)[twice_the_rank - 2][which].reshape(draws.shape)


@lru_cache(maxsize=8)
def _scores_by_half_rank(size: int) -> np.ndarray:
    shares = (np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, shares.tolist())))


def _r_hat(draws: np.ndarray) -> float:
    length, within = draws.shape[1], draws.var(axis=1, ddof=1).mean()
    return np.sqrt(draws.mean(axis=1).var(ddof=1) / within + (length - 1) / length)


def _ess(draws: np.ndarray) -> float:
    length = draws.shape[1]
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    within = covariance[0] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + draws.mean(axis=1).var(ddof=1))
    correlation[0] = 1
    # Geyer's initial monotone sequence: sum pairs of autocorrelations while they are positive.
    pairs = correlation[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    last = np.append(np.flatnonzero(pairs <= 0), len(pairs) - 1)[0]
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + max(correlation[2 * last], 0)
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
