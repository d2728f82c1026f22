"""The table that ships with hivjax. `data/README.md` has its credit."""

import csv
from collections.abc import Iterator
from decimal import Decimal

from hivjax.files import embedded
from hivjax.surveillance.table import Observation

PATH = embedded("world_bank_2015.csv")
SOURCE = "World Bank, Health Nutrition and Population Statistics, 2015 (HIV: UNAIDS estimates)"

# The World Bank prints UNAIDS's "<0.1" and "<500" without the sign.
_SMALL_COUNTS = (100, 200, 500, 1000)
_CEILINGS = dict.fromkeys(("plhiv", "new_infections", "aids_deaths"), _SMALL_COUNTS) | {
    "prevalence": (0.001,),
    "incidence": (0.00001,),
}
_COLUMNS = {
    "prevalence_15_49_pct": ("prevalence", "15-49"),
    "plhiv_15_plus": ("plhiv", "15+"),
    "plhiv_all_ages": ("plhiv", "all"),
    "aids_deaths_all_ages": ("aids_deaths", "all"),
    "art_coverage_all_ages_pct": ("art_coverage", "all"),
    "population_15_49": ("population", "15-49"),
    "population_15_plus": ("population", "15+"),
    "population_all_ages": ("population", "all"),
}


def lost_its_sign(indicator: str, value: float) -> bool:
    """Whether this value, in a World Bank table, is a ceiling."""
    return value in _CEILINGS.get(indicator, ())


def observations() -> Iterator[Observation]:
    with PATH.open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            for column, (indicator, ages) in _COLUMNS.items():
                if row[column]:
                    printed = Decimal(f"{float(row[column]):.12g}")
                    value = float(printed / 100 if column.endswith("_pct") else printed)
                    yield Observation(
                        row["iso3"],
                        int(row["year"]),
                        indicator,
                        ages,
                        value,
                        censored=lost_its_sign(indicator, value),
                        source=SOURCE,
                    )
