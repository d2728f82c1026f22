"""R0 for the six WHO regions and the world, beside the values of Sinha and Klahn (2020).

    python fitting/who_regions.py FILE... [--out DIR]

Give WHO's downloads of people living with HIV and of deaths, for the regions, and the World Bank's
population series. A region's population is the sum over the countries that WHO's files list in it.
"""

import argparse

import pandas as pd

import hivjax
from hivjax.papers.sinha_klahn import TABLE_2
from hivjax.report.fit import headline_table

PRESETS = {
    "WORLD": "World",
    "WHO-AFR": "Africa",
    "WHO-AMR": "Americas",
    "WHO-SEAR": "SouthEastAsia",
    "WHO-EUR": "Europe",
    "WHO-EMR": "EasternMediterranean",
    "WHO-WPR": "WesternPacific",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="+")
parser.add_argument("--prefer", help="first or last: the file to take where two disagree")
parser.add_argument("--out", default="results/who_regions")
asked = parser.parse_args()

table = hivjax.read_surveillance(*asked.files, prefer=asked.prefer)
people, parts = table[table.indicator == "population"], [table[table.region.isin(PRESETS)]]
for region, countries in table.attrs.get("groups", {}).items():
    if region in PRESETS and region not in set(people.region):
        own = people[people.region.isin(countries)]
        # Only countries that are there in every year, so that the sum does not jump.
        by_country = own.pivot_table("value", ["year", "ages"], "region").dropna(axis=1)
        total = by_country.sum(axis=1).rename("value").reset_index()
        source = "World Bank populations, summed over the region's countries"
        parts.append(total.assign(region=region, indicator="population", source=source))
regional = pd.concat(parts, ignore_index=True)
regional.attrs = table.attrs

fit = hivjax.fit(regional, [region for region in PRESETS if region in set(table.region)])
folder = hivjax.write_fit(fit, asked.out)
model, presets = hivjax.model("sinha_klahn"), [PRESETS[region] for region in fit.regions]
results = headline_table(fit).assign(
    Published=[float(TABLE_2[name]) for name in presets],
    Corrected=[hivjax.reproduction_number(model, preset=name) for name in presets],
)
print(results.round(2).to_string(index=False))
print("Published is the paper's Table 2. Corrected is its model's R at its own initial state.")
print(f"Report: {folder / 'report.html'}")
