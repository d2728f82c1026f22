"""The study of `make demo`: posterior R0 for five countries, from the embedded data.

python fitting/five_countries.py [OUT]
"""

import sys

import hivjax

table = hivjax.read_surveillance()
fit = hivjax.fit(table, regions=["South Africa", "Thailand", "Ukraine", "Nigeria", "Ecuador"])
folder = hivjax.write_fit(fit, sys.argv[1] if len(sys.argv) > 1 else "results/five_countries")

print(fit)
print(fit.goodness.groupby(["indicator", "ages"]).mape.median().map("{:.1%}".format).to_string())
print(f"Report: {folder / 'report.html'}")
