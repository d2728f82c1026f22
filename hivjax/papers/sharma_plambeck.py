"""Sharma and Plambeck: the reproduction numbers, the PrEP threshold, the 50-year run and costs."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from hivjax import models
from hivjax.analysis.elasticity import elasticities
from hivjax.analysis.equilibria import equilibria
from hivjax.analysis.reproduction import reproduction_number
from hivjax.analysis.threshold import threshold
from hivjax.core.model import Model, Values
from hivjax.core.setting import resolve
from hivjax.ensembles.simulate import simulate
from hivjax.papers import claims
from hivjax.papers.claims import Chart, Claim, Panel, Reproduction, Table, shown, stated

YEARS = np.linspace(0, 50, 501)
POPULATIONS = {"figure3": "327 million people", "figure3_R0_4": "1.48 billion people (R0 = 4)"}
ART_A_YEAR, PREP_A_YEAR = 26_000, 18_000  # dollars
SAVING_BELOW, SAVING_BELOW_CDC = 433_000, 379_668  # dollars for an infection averted
YEARS_ON_ART, LIFETIME_COST = 32, 375_000


def reproduce() -> Reproduction:
    model = models.model("sharma_plambeck")
    runs = {preset: simulate(model, YEARS, preset=preset) for preset in POPULATIONS}
    costs = prep_costs(model, runs)
    uptakes = pd.Index(np.linspace(0, 0.1, 41), name="PrEP uptake, tau_p")
    numbers = [reproduction_number(model, {"tau_p": rate}, preset="figure2") for rate in uptakes]
    panels = []
    for preset, run in runs.items():
        classes = claims.over_time(YEARS, {name: run[name] for name in model.shapes})
        infected = claims.over_time(YEARS, {"I": run.I, "A": run.A, "I + A": run.plhiv})
        panels += [Panel(POPULATIONS[preset], classes), Panel("The infected", infected)]
    return Reproduction(
        "sharma_plambeck",
        "Sharma and Plambeck",
        "Model for HIV/AIDS Incorporating Pre- and Post-Exposure Treatments & Reproduction Number "
        "Derivation",
        model,
        [
            "Figure 3 comes without a population or an initial state. We run the population of the "
            "United States, and the one that gives the paper's R0 of 4; 0.34% start infected."
        ],
        [
            *_formula_claims(model),
            *_threshold_claims(model),
            *_run_claims(runs),
            *_cost_claims(costs),
        ],
        [
            Chart(
                "Figure 2",
                "The effective control number falls as more people start PrEP.",
                [Panel("Rce", pd.DataFrame({"Rce": numbers}, uptakes), level=1)],
            ),
            Chart("Figure 3", "Fifty years, in each population.", panels),
        ],
        [Table("costs", "Figure 3 against the same run without PrEP, undiscounted", costs)],
    )


def _formula_claims(model: Model) -> list[Claim]:
    """Check the paper's formulas for Rc, R0 and Rce at 50 random parameter sets."""
    random, pairs = np.random.default_rng(0), []
    for _ in range(50):
        rates = {p.name: random.uniform(0.02, 0.9) for p in model.parameters} | {"beta": 0.0}
        p = Values("parameter", rates)
        leaving = p.mu_p * p.mu_s + p.mu_s * p.phi_p + p.mu_p * p.tau_p
        exposed = p.B * (p.mu_p + p.phi_p + p.eps_p * p.tau_p) / leaving
        infectious = (p.mu_a + p.phi_a + p.eps_a * p.tau_a) / (
            p.mu_a * p.mu_i + p.mu_i * p.phi_a + p.mu_a * p.tau_a
        )
        mu, basic = p.mu_s, p.lam * p.B / p.mu_s**2
        uncovered = (mu + p.phi_a) * (mu + p.phi_p)
        effective = basic * uncovered / ((mu + p.phi_p + p.tau_p) * (mu + p.phi_a + p.tau_a))
        equal_exit_rates = rates | dict.fromkeys(("mu_p", "mu_i", "mu_a"), mu)
        pairs.append(
            [
                (p.lam * exposed * infectious, reproduction_number(model, rates)),
                (basic, reproduction_number(model, equal_exit_rates | {"tau_p": 0, "tau_a": 0})),
                (
                    effective,
                    reproduction_number(model, equal_exit_rates | {"eps_p": 0, "eps_a": 0}),
                ),
            ]
        )
    names = ("Equation 7: Rc", "Equation 9: R0", "Equation 11: Rce")
    return [
        claims.formula(f"{name}, at 50 random settings", *both)
        for name, both in zip(names, np.transpose(pairs, (1, 2, 0)), strict=True)
    ]


def _threshold_claims(model: Model) -> list[Claim]:
    setting = resolve(model, preset="figure2")
    p, people = Values("parameter", setting.params), sum(setting.initial.values())
    needed = threshold(model, "tau_p", preset="figure2") or math.nan
    with_dropout = threshold(model, "tau_p", {"phi_a": 0.05}, preset="figure2")
    elasticity = elasticities(model, preset="figure2")

    # The paper's Jacobian has constant recruitment.
    (infection_free,) = equilibria(model, {"beta": 0.0, "B": p.mu_s * people}, preset="figure2")
    force, spectrum = p.lam * infection_free.state["S"], infection_free.eigenvalues
    root = np.emath.sqrt((force + p.tau_a + p.phi_a) ** 2 - 6 * force * p.tau_a)
    last_two = (force - p.phi_a - p.tau_a - 2 * p.mu_s + np.array([-root, root])) / 2
    first_two = np.array([-p.mu_s, -p.mu_s - p.phi_p - p.tau_p])

    def nearest(values: np.ndarray) -> np.ndarray:
        return spectrum[np.abs(spectrum - values[:, None]).argmin(axis=1)]

    effective = reproduction_number(model, preset="figure2")
    without_art = reproduction_number(model, {"tau_a": 0.0}, preset="figure2")
    return [
        Claim(
            "Figure 2: the PrEP uptake above which Rce is below 1",
            "0.015",
            shown(needed, 4),
            0.014 < needed <= 0.015,
            "rounded up to the last printed digit",
        ),
        stated(
            "A small uptake of PrEP controls the epidemic",
            "Rce below 1 at 0.015",
            f"{effective:.5f}; if 5% a year stop ART, it takes {shown(with_dropout)}",
            effective < 1,
        ),
        stated(
            "PrEP uptake must change more than ART uptake",
            "a smaller effect on Rce",
            f"elasticities {shown(elasticity[['tau_p', 'tau_a']])}",
            abs(elasticity.tau_p) < abs(elasticity.tau_a),
            "changes are relative, not absolute",
        ),
        claims.formula(
            "Equation 13: eigenvalues e1 and e2, at Figure 2's setting",
            first_two,
            nearest(first_two),
        ),
        claims.formula(
            "Equation 13: eigenvalues e3 and e4, at Figure 2's setting", last_two, nearest(last_two)
        ),
        stated(
            "Equation 14 decides stability, at Figure 2's setting",
            "stable only below 1",
            f"it is {shown(without_art)}; the leading eigenvalue is {shown(spectrum[0].real)}",
            infection_free.stable == (without_art < 1),
        ),
    ]


def _run_claims(runs: dict[str, xr.Dataset]) -> list[Claim]:
    return [
        stated(
            f"Figure 3: the infected fall for 50 years, among {POPULATIONS[preset]}",
            "falling",
            f"{shown(run.plhiv[0])} to {shown(run.plhiv[-1])}, "
            f"lowest in year {float(run.plhiv.idxmin()):.0f}",
            np.diff(run.plhiv) < 0,
            "our population and initial state",
        )
        for preset, run in runs.items()
    ]


def prep_costs(model: Model, runs: dict[str, xr.Dataset]) -> pd.DataFrame:
    """Return a table of PrEP's cost for each infection averted, against runs without PrEP."""
    rows = []
    for preset, run in runs.items():
        without = simulate(model, YEARS, {"tau_p": 0.0}, preset=preset)
        averted = float(without.cumulative_infections[-1] - run.cumulative_infections[-1])
        prep_years = float(run.P.integrate("time"))
        art_years = float((without.A - run.A).integrate("time"))
        rows.append(
            {
                "population": POPULATIONS[preset],
                "years of PrEP": prep_years,
                "infections averted": averted,
                "years of ART saved": art_years,
                "dollars for each averted": PREP_A_YEAR * prep_years / averted,
                "net of ART saved": (PREP_A_YEAR * prep_years - ART_A_YEAR * art_years) / averted,
            }
        )
    return pd.DataFrame(rows)


def _cost_claims(costs: pd.DataFrame) -> list[Claim]:
    lifetime = YEARS_ON_ART * ART_A_YEAR
    return [
        claims.uncheckable(
            "A year of ART, and of PrEP",
            f"${ART_A_YEAR:,} and ${PREP_A_YEAR:,}",
            f"PrEP breaks even at {SAVING_BELOW / PREP_A_YEAR:.0f} years of use for each "
            "infection averted",
            "these are quoted prices",
        ),
        claims.uncheckable(
            f"The CDC's ${SAVING_BELOW_CDC:,} for an infection averted, in 2019 dollars",
            f"${SAVING_BELOW:,}",
            f"a rise of {SAVING_BELOW / SAVING_BELOW_CDC - 1:.1%}",
            "no price index or base year is named",
        ),
        stated(
            "The lifetime cost of ART",
            f"${LIFETIME_COST:,} or more",
            f"${lifetime:,} for the paper's {YEARS_ON_ART} years",
            lifetime >= LIFETIME_COST,
        ),
        *(
            stated(
                f"More PrEP saves money, among {population}",
                f"under ${SAVING_BELOW:,} for each infection averted",
                f"${cost:,.0f}",
                cost < SAVING_BELOW,
                "Figure 3's run against one without PrEP, undiscounted",
            )
            for population, cost in costs[["population", "dollars for each averted"]].to_numpy()
        ),
    ]
