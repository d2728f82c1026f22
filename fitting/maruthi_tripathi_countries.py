"""The five countries of Maruthi and Tripathi, beside that paper's Tables 3 and 5.

    python fitting/maruthi_tripathi_countries.py FILE... [--out DIR]

Give series that cover South Africa, Thailand, Brazil, the United States and Ukraine, such as
AIDSinfo's exports. A country that the files lack is left out.
"""

import argparse

import pandas as pd

import hivjax
from hivjax.papers.maruthi_tripathi import STATISTICS, TABLE_3, TABLE_5
from hivjax.report.fit import headline_table
from hivjax.surveillance.regions import display_name

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="+")
parser.add_argument("--prefer", help="first or last: the file to take where two disagree")
parser.add_argument("--out", default="results/maruthi_tripathi_countries")
asked = parser.parse_args()

table = hivjax.read_surveillance(*asked.files, prefer=asked.prefer)
with_hiv_data = set(table.region[table.indicator != "population"])
fit = hivjax.fit(table, [code for code in TABLE_5 if code in with_hiv_data])
folder = hivjax.write_fit(fit, asked.out)

table_3 = TABLE_3.set_axis(list(TABLE_5)).loc[fit.regions, ["baseline", "current"]]
print(headline_table(fit).join(table_3.add_prefix("Paper's ").reset_index(drop=True)).to_string())

scores = fit.goodness.groupby(["indicator", "region"]).first()
ours = pd.DataFrame(
    {"MAPE, %": 100 * scores.mape["prevalence"], "RMSE": 100 * scores.rmse["prevalence"]}
)
for name, indicator in zip(STATISTICS[2:], ("prevalence", "incidence", "aids_deaths"), strict=True):
    ours[name] = scores.r_squared.get(indicator)
table_5 = pd.DataFrame(TABLE_5, index=STATISTICS).T
both = pd.concat({"ours": ours, "paper": table_5}).swaplevel().loc[fit.regions]
print("Our MAPE and RMSE are of prevalence, the RMSE in percentage points.")
print(both.rename(index=display_name, level=0).round(3).to_string())
print(f"Report: {folder / 'report.html'}")
