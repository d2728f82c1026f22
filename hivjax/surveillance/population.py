"""The UN's population by age, which ships with hivjax. `data/README.md` has its credit."""

import numpy as np
import pandas as pd

from hivjax.files import embedded

PATH = embedded("wpp_2022.npz")
SOURCE = "United Nations, World Population Prospects 2022 (medium variant from 2022)"
YEARS = range(1950, 2101)
BANDS = (*(f"{age}-{age + 4}" for age in range(0, 100, 5)), "100+")
_GROUPS = {"15+": slice(3, None), "15-49": slice(3, 10), "all": slice(None)}


def population_by_age(region: str) -> pd.DataFrame:
    """Return the mid-year population of both sexes, by year (1950-2100) and five-year band.

    `region` is an identifier, such as "MWI" or "WORLD". The table has no rows for a region that the
    UN does not cover.
    """
    with np.load(PATH) as regions:
        changes = regions[region] if region in regions.files else np.zeros((0, len(BANDS)))
    years = pd.Index(YEARS[: len(changes)], name="year")
    return pd.DataFrame(1000.0 * changes.cumsum(axis=0), years, pd.Index(BANDS, name="ages"))


def is_in_thousands(region: str, year: int, people: float) -> bool:
    """Whether a region's whole population is about a thousandth of the UN's figure."""
    known = population_by_age(region).sum(axis=1).get(year)
    return known is not None and 0.8 < 1000 * people / known < 1.25


def embedded_population(region: str) -> pd.DataFrame:
    """Return the UN's population at ages 15-49, 15+ and all, as observation rows."""
    bands = population_by_age(region)
    return pd.DataFrame(
        {
            "region": region,
            "year": np.tile(bands.index.to_numpy(np.int64), len(_GROUPS)),
            "indicator": "population",
            "ages": np.repeat(list(_GROUPS), len(bands)),
            "value": np.concatenate([bands.to_numpy()[:, g].sum(1) for g in _GROUPS.values()]),
            "lower": np.nan,
            "upper": np.nan,
            "censored": False,
            "sample_size": np.nan,
            "source": SOURCE,
            "sex": "both",
            "group": "",
        }
    )
