"""The table that ships with hivjax. `data/README.md` has its credit."""

import numpy as np
import pandas as pd

from hivjax.files import embedded

PATH = embedded("world_bank_2015.csv")
SOURCE = "World Bank, Health Nutrition and Population Statistics, 2015 (HIV: UNAIDS estimates)"
NOTICE = (
    "The embedded data end in 2014. For newer ones, fit with --latest, which fetches the World "
    "Bank's current series, or give UNAIDS's workbook of estimates with --data."
)

# The World Bank prints UNAIDS's "<0.1" and "<500" without the sign.
_SMALL_COUNTS = (100, 200, 500, 1000)
_CENSORING_LIMITS = dict.fromkeys(("plhiv", "new_infections", "aids_deaths"), _SMALL_COUNTS) | {
    "prevalence": (0.001,),
    "incidence": (0.00001,),
}
# In the table's order.
_COLUMNS = {
    "aids_deaths_all_ages": ("aids_deaths", "all"),
    "art_coverage_all_ages_pct": ("art_coverage", "all"),
    "plhiv_15_plus": ("plhiv", "15+"),
    "plhiv_all_ages": ("plhiv", "all"),
    "population_15_plus": ("population", "15+"),
    "population_15_49": ("population", "15-49"),
    "population_all_ages": ("population", "all"),
    "prevalence_15_49_pct": ("prevalence", "15-49"),
}


def lost_its_sign(indicator: str, value: float) -> bool:
    """Return whether a World Bank value is censored: an upper limit printed without its "<"."""
    return value in _CENSORING_LIMITS.get(indicator, ())


def observations() -> pd.DataFrame:
    """Return the embedded observation table. It is known to be valid, so it skips the readers."""
    wide = pd.read_csv(
        PATH, usecols=["iso3", "year", *_COLUMNS], keep_default_na=False, na_values=[""]
    )
    values = wide[list(_COLUMNS)].to_numpy(float)
    censored = np.zeros(values.shape, bool)
    for index, (column, (indicator, _)) in enumerate(_COLUMNS.items()):
        if column.endswith("_pct"):
            values[:, index] = np.round(values[:, index] / 100, 12)  # 17.2% is exactly 0.172
        censored[:, index] = np.isin(values[:, index], _CENSORING_LIMITS.get(indicator, ()))
    rows, series = np.nonzero(~np.isnan(values))
    regions, years = wide["iso3"].to_numpy(str), wide["year"].to_numpy(np.int64)
    order = np.lexsort((years[rows], series, regions[rows]))
    rows, series = rows[order], series[order]
    indicators, ages = np.array(list(_COLUMNS.values()), object).T
    return pd.DataFrame(
        {
            "region": wide["iso3"].array[rows],
            "year": years[rows],
            "indicator": indicators[series],
            "ages": ages[series],
            "value": values[rows, series],
            "lower": np.nan,
            "upper": np.nan,
            "censored": censored[rows, series],
            "sample_size": np.nan,
            "source": SOURCE,
            "sex": "both",
            "group": "",
        }
    )
