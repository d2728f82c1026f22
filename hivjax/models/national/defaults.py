"""What a national model assumes without a Spectrum file. docs/national.md gives the sources.

Arrays have the axes of `core/spectrum.py`, so that they stand in for a file's.
"""

import numpy as np

from hivjax.core.spectrum import NaturalHistory

# Spectrum's defaults for men aged 25-34.
_AT_INFECTION = np.array([0.607, 0.393, 0, 0, 0, 0, 0])
_PROGRESSION = np.array([0.137, 0.213, 0.364, 0.663, 0.471, 0.765])
_MORTALITY = np.array([0.004, 0.010, 0.026, 0.069, 0.185, 0.499, 1.342])
_SICKEST_ON_ART = np.array([0.3519, 0.0750, 0.0386])
_FERTILITY_BY_CD4 = np.array([1, 0.91, 0.77, 0.57, 0.38, 0.29, 0.28])
# Ours: median years from infection at 15-24, 25-34, 35-44 and 45+. Cohorts find such a fall.
_SURVIVAL = np.array([12.8, 10.6, 7.5, 5.6])
# Ours: the risk on ART by CD4 class at its start, against that of the sickest.
_ON_ART_BY_CD4 = np.array([0.1, 0.15, 0.2, 0.25, 0.35, 0.55, 1.0])

_BANDS = np.arange(17)
_MIDDLE_AGES = 5 * _BANDS + 2.5
# Ours: incidence peaks near 28 in men and near 22 in women, and is log-normal in years since 13.
AGE_RATIOS: np.ndarray = (_BANDS >= 3) * np.exp(
    -0.5 * (np.log(np.maximum(_MIDDLE_AGES - 13, 1) / [[15.0], [9.0]]) / [[0.7], [0.95]]) ** 2
)
# Ours: Makeham's law, with a life expectancy at 15 of about 55 more years.
OTHER_MORTALITY = np.tile(0.002 + 6e-5 * np.exp(0.09 * _MIDDLE_AGES), (2, 1))
FERTILITY_SHARES = np.array([0.12, 0.25, 0.25, 0.19, 0.12, 0.05, 0.02])
INFECTIVITY_ON_ART = 0.2
DROPOUT = 0.05
# Before each of these years, WHO advised ART below this CD4 count.
ADVISED_BELOW = {2010: 200, 2014: 350, 2016: 500}
BEYOND_ADVICE = 0.15  # the uptake of the others, against the eligible
YOUTHS_CD4 = np.array([0.3, 0.25, 0.17, 0.08, 0.1, 0.05, 0.05])


def natural_history(years: int) -> NaturalHistory:
    """Return the default natural history, with `years` rows in its yearly tables."""
    # Survival at a given age of infection runs through older ages too, so the ratios are damped.
    speed = np.tile((_SURVIVAL[1] / _SURVIVAL[:, None]) ** 0.6, (2, 1, 1))
    ones = np.ones_like(speed)
    return NaturalHistory(
        initial_cd4=ones * _AT_INFECTION,
        progression=np.minimum(speed * _PROGRESSION, 0.9),
        mortality=speed * _MORTALITY,
        mortality_on_art=_SICKEST_ON_ART[:, None, None, None] * ones * _ON_ART_BY_CD4,
        mortality_on_art_ratio=np.ones((years, 2)),
        excess_mortality=None,
        fertility_by_age=np.ones((years, 7)),
        fertility_by_cd4=_FERTILITY_BY_CD4,
        fertility_on_art=np.ones(7),
        fertility_local_factor=1.0,
    )
