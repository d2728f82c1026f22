"""Do R0's intervals hold the truth as often as they say? All data here are simulated.

    python fitting/recovery.py --epidemics 100 --figure ranks.png
    python fitting/recovery.py --epidemics 40 --risk-groups 3   # truth from another model
    python fitting/recovery.py --epidemics 40 --key-populations --transmission 0.25

Epidemics are drawn from the prior, with South Africa's population and ART coverage. Their series
get the likelihood's errors, and are then rounded and censored as published ones are. Only those
that a publisher could report are kept; a choice made on the data alone leaves calibration intact.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import stats

import hivjax
from hivjax.calibration import uneven_risk
from hivjax.calibration.observations import estimates
from hivjax.calibration.observations.series import FAMILIES, Series
from hivjax.calibration.region import Region
from hivjax.calibration.results.predictive import grid_of
from hivjax.calibration.results.projection import Projection
from hivjax.calibration.specification import specify
from hivjax.calibration.study import Study
from hivjax.report.style import BLUE, GREY, panels, styled

CEILINGS = {("prevalence", "15-49"): 0.001, ("plhiv", "15+"): 500, ("aids_deaths", "15+"): 100}
YEARS = np.arange(1990, 2015)
MIN_VALUES = 10  # of prevalence above its ceiling
BINS = 10
# The made-up other adults, clients and sex workers of docs/notebooks/strata.md.
KEY_POPULATIONS = hivjax.Strata(
    ["other adults", "clients", "sex workers"],
    shares=[0.94, 0.055, 0.005],
    activity=[1, 3, 25],
    mixing=[[0.95, 0.045, 0.005], [0.27, 0.0, 0.73], [0.04, 0.96, 0.0]],
    movement=[[0, 0.0029, 0.00053], [0.05, 0, 0], [0.1, 0, 0]],
)


def simulate(count, model, seed, transmission=1.0):
    """An observation table of `count` made-up regions, and each one's true R0."""
    random, embedded = np.random.default_rng(seed), hivjax.read_surveillance()
    inputs = embedded[embedded.region == "ZAF"].query("indicator in ('population', 'art_coverage')")
    series = [Series(*key) for key in CEILINGS for _ in YEARS]
    grid = grid_of((), series, np.tile(YEARS, len(CEILINGS)))
    specification, kept = specify(model, Study()), []

    def region(values):
        rows = grid.frame()[["year", "indicator", "ages"]].assign(value=values, censored=False)
        return Region("ZAF", pd.concat([inputs, rows], ignore_index=True), specification, Study())

    template = region(1e-9)
    drawn = {prior.name: prior.draws(random, 10 * count) for prior in template.prepared.priors}
    drawn |= {name: transmission * drawn[name] for name in ("beta_start", "beta_end")}
    at = grid.series, grid.year - template.span[0]
    grid = grid.assign(art_error=template.art_error(grid.year))
    root = np.linalg.cholesky(estimates.correlation(grid))
    for n, childless in enumerate(Projection(template, drawn, random).curves):
        if len(kept) == count or published(grid, childless[at]) is None:
            continue
        # Children who reach 15 follow the prevalence of 15 years before, which the first run gives.
        own = {name: values[n : n + 1] for name, values in drawn.items()}
        truth = Projection(region(childless[at]), own, random)
        scales = np.array([own[name][0] for name in FAMILIES])[grid.family]
        fitted, known = random.standard_normal((2, len(grid))) @ root.T
        errors = scales * fitted + estimates.known_error(grid, 0.0) * known
        if (rows := published(grid, truth.curves[0][at] * np.exp(errors))) is not None:
            kept.append((rows, truth.basic_numbers()[0]))
    names = [f"simulated {n + 1}" for n in range(len(kept))]
    parts = [
        pd.concat([inputs, rows]).assign(region=n) for n, (rows, _) in zip(names, kept, strict=True)
    ]
    return pd.concat(parts, ignore_index=True), pd.Series([r0 for _, r0 in kept], names)


def published(grid, values):
    """Prevalence to 0.1% and counts to two digits, with ceilings; None if it is not reportable."""
    is_prevalence = grid.indicator == "prevalence"
    ceiling = np.array([CEILINGS[key] for key in zip(grid.indicator, grid.ages, strict=True)])
    rounded = np.where(is_prevalence, values.round(3), [float(f"{value:.2g}") for value in values])
    censored = values < ceiling
    if not values[is_prevalence].max() < 1 or (is_prevalence & ~censored).sum() < MIN_VALUES:
        return None
    return grid.frame()[["year", "indicator", "ages"]].assign(
        value=np.where(censored, ceiling, rounded), censored=censored, source="simulated"
    )


def ranks_of(fit, truth):
    """For each region, the share of its posterior that lies below the true R0."""
    return pd.Series(
        {r: float((fit.posterior.R0.sel(region=r) < truth[r]).mean()) for r in fit.regions}
    )


def uneven_ranks_of(fit, truth, spread):
    """The same for R0 with uneven risk."""
    draws = {r: fit.posterior.R0.sel(region=r).values for r in fit.regions}
    return pd.Series({r: uneven_risk.share_below(truth[r], draws[r], spread) for r in draws})


def score(name, ranks, intervals, truth):
    print(name)
    for level in (0.5, 0.95):
        low, high = stats.binom.interval(0.95, len(ranks), level)
        covered = (abs(ranks - 0.5) <= level / 2).sum()
        print(f"  {level:.0%} intervals hold it in {covered}; {low:.0f} to {high:.0f} expected.")
    above, below = (truth > intervals.upper).sum(), (truth < intervals.lower).sum()
    print(f"  The truth is above the 95% interval in {above}, and below it in {below}.")
    print(f"  Median of upper limit over lower: {(intervals.upper / intervals.lower).median():.1f}")
    print(f"  Median of estimate over truth: {(intervals['median'] / truth).median():.2f}")
    print(f"  Ranks against uniform: p = {stats.kstest(ranks, 'uniform').pvalue:.2g}")


@styled()
def histogram(ranks):
    figure, (ax,) = panels(1, height=2.6)
    ax.axhspan(
        *stats.binom.interval(0.95, len(ranks), 1 / BINS), color=GREY, alpha=0.2, linewidth=0
    )
    ax.hist(ranks, np.linspace(0, 1, BINS + 1), color=BLUE, rwidth=0.9)
    ax.set(xlabel="share of the posterior below the true R0", ylabel="epidemics", xlim=(0, 1))
    ax.set_title(f"{len(ranks)} simulated epidemics; grey holds 95% of bars if intervals are right")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epidemics", type=int, default=100)
    parser.add_argument("--risk-groups", type=int, default=1, help="of the true model")
    parser.add_argument("--key-populations", action="store_true", help="in place of risk groups")
    parser.add_argument("--transmission", type=float, default=1.0, help="factor on the true one")
    parser.add_argument("--draws", type=int, default=200, help="for each chain")
    parser.add_argument("--method", default="nuts")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoints", help="a folder, so that the run can be resumed")
    parser.add_argument("--figure", help="a file for the rank histogram")
    asked = parser.parse_args()

    true_model = hivjax.model("staged_art", risk_groups=asked.risk_groups)
    if asked.key_populations:
        true_model = hivjax.stratify(hivjax.model("staged_art"), risk=KEY_POPULATIONS)
    table, truth = simulate(asked.epidemics, true_model, asked.seed, asked.transmission)
    sampler = hivjax.Sampler(draws=asked.draws)
    how = {"method": asked.method, "sampler": sampler, "checkpoints": asked.checkpoints}
    fit = hivjax.fit(table, seed=asked.seed, **how)
    ranks = ranks_of(fit, truth)
    basic = fit.summary[fit.summary.quantity == "R0"].set_index("region")
    unconverged = basic.warning.str.contains("not converged").sum()
    print(
        f"{len(ranks)} fitted, of which {unconverged} did not converge; {len(fit.failures)} failed."
    )
    truth, spread = truth[fit.regions], hivjax.model("staged_art").calibration.uneven_risk
    print(f"Median true R0: {truth.median():.1f}")
    score("R0", ranks, basic, truth)
    uneven = fit.uneven_r0().set_index("region")
    score("R0 with uneven risk", uneven_ranks_of(fit, truth, spread), uneven, truth)
    if asked.figure:
        with styled():
            histogram(ranks).savefig(asked.figure, dpi=90)


if __name__ == "__main__":
    main()
