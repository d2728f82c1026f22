"""Five-year forecasts for the embedded countries with enough data, beside two simple rules.

python fitting/forecast_skill.py [--method nuts] [--cutoff 2004 2009]
"""

import argparse

from all_countries import informed

import hivjax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--method", default="least-squares")
parser.add_argument("--cutoff", type=int, nargs="+", default=[2004, 2007, 2009])
asked = parser.parse_args()

table = hivjax.read_surveillance()
result = hivjax.backtest(table, informed(table), cutoff=asked.cutoff, method=asked.method)
scores = result.scores.set_index(["cutoff", "indicator", "ages", "forecaster"])
shown = scores.error.unstack(sort=False).assign(covered=scores.coverage.xs("model", level=-1))
print("Median error, and the share of values inside the model's 95% intervals")
print(shown.map("{:.1%}".format).to_string())
fits = result.forecasts.groupby(["region", "cutoff"]).converged.first()
print(f"{fits.sum()} of {len(fits)} fits converged; {len(result.skipped)} were skipped.")
