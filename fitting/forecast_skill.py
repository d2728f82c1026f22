"""Five-year forecasts for the embedded countries with enough data, beside two simple rules.

python fitting/forecast_skill.py [--method nuts] [--cutoff 2004 2009] [--data FILE...]
"""

import argparse

from all_countries import informed

import hivjax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--method", default="least-squares")
parser.add_argument("--cutoff", type=int, nargs="+", default=[2004, 2007, 2009])
parser.add_argument("--data", nargs="+", default=[], help="other series for the same countries")
asked = parser.parse_args()

table, embedded = hivjax.read_surveillance(*asked.data), set(hivjax.read_surveillance().region)
countries = [region for region in informed(table) if region in embedded]
result = hivjax.backtest(table, countries, cutoff=asked.cutoff, method=asked.method)
scores = result.scores.set_index(["cutoff", "indicator", "ages", "forecaster"])
shown = scores.error.unstack(sort=False).assign(covered=scores.coverage.xs("model", level=-1))
print("Median error, and the share of values inside the model's 95% intervals")
print(shown.map("{:.1%}".format).to_string())
ours = result.forecasts[result.forecasts.forecaster == "model"]
print(f"{ours.covered.mean():.1%} of all {len(ours):,} values are inside.")
fits = result.forecasts.groupby(["region", "cutoff"]).converged.first()
print(f"{fits.sum()} of {len(fits)} fits converged; {len(result.skipped)} were skipped.")
