"""Makes the stored fits in this folder. Run it here, with hivjax at commit 1d74c34.

The data are the embedded ones, except that those of `national` are made up.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import hivjax
from hivjax import Compartment, Flow, Lever, Model, Parameter

FORECAST_YEAR = 2020


def own_model(contacts=1.0):
    def flows(y, p):
        force = contacts * p.beta * (y.I.sum() + 0.05 * y.T) / y.total
        return [
            Flow(None, "S", 0.03 * y.total),
            Flow("S", ("I", 0), force * y.S, infection=True),
            *hivjax.progression("I", None, 0.3 * y.I, hiv_death=True),
            Flow("I", "T", p.tau * y.I),
            Flow("T", None, 0.01 * y.T, hiv_death=True),
            *(Flow(name, None, 0.02 * y[name]) for name in "SIT"),
        ]

    testing = Lever(
        "testing",
        "share tested a year",
        lambda y, p, amount: {"tau": p.tau + amount},
        pool=lambda y, p: y.total,
    )
    return Model(
        name="own",
        compartments=[
            Compartment("S", "susceptible"),
            Compartment("I", "untreated", infected=True, stages=3),
            Compartment("T", "on ART", infected=True),
        ],
        parameters=[
            Parameter("beta", 0.3, "per year", "transmission"),
            Parameter("tau", 0.02, "per year", "ART starts", control=True),
        ],
        flows=flows,
        initial={"S": 999_000, "I": 1_000},
        levers=[testing],
    )


def made_up_surveys():
    """Surveys by sex, two clinics, ART coverage and a population."""
    usual = {"region": "Made-up", "indicator": "prevalence", "ages": "15-49", "sex": "both"}
    usual |= {"group": "", "site": "", "source": "made up", "sample_size": np.nan}
    surveys = {2004: 0.12, 2010: 0.10, 2015: 0.09}
    clinics = {1988: 0.02, 1992: 0.08, 1996: 0.15, 2000: 0.17, 2004: 0.16}
    rows = [{"year": 2010, "indicator": "population", "value": 2e6}]
    for year, level in surveys.items():
        rows.append({"year": year, "indicator": "art_coverage", "value": (year - 2004) / 20})
        for sex, factor in (("female", 1.3), ("male", 0.7)):
            rows.append({"year": year, "value": factor * level, "sex": sex, "sample_size": 4000})
    for year, level in clinics.items():
        for site, factor in (("North", 0.8), ("South", 1.2)):
            rows.append({"year": year, "value": factor * level, "site": site, "sample_size": 300})
    return pd.DataFrame([usual | row for row in rows])


def main():
    quick = {"method": "least-squares", "sampler": hivjax.Sampler(chains=4, draws=16)}
    studies = {
        "sampled": {"regions": "ZAF", "sampler": hivjax.Sampler(chains=8, draws=16, retries=0)},
        "national": {"table": made_up_surveys(), "model": "national", **quick},
        "pooled": {"regions": ["KEN", "MWI"], "pool": True, **quick},
        "own_model": {"regions": "ZAF", "model": own_model(), "varying": ["beta"], **quick},
        "ale_free": {"regions": "NGA", "model": "ale", "free": ["beta"], **quick},
    }
    for name, study in studies.items():
        fit = hivjax.fit(**study)
        fit = replace(fit, prior=fit.prior.isel(draw=slice(40)))  # to keep the files small
        (hivjax.write_fit(fit, name) / "report.html").unlink()
        ahead = fit.forecast(FORECAST_YEAR).fitted.query(f"year == {FORECAST_YEAR}")
        ahead.to_csv(Path(name, "forecast.csv"), index=False)


if __name__ == "__main__":
    main()
