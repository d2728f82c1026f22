"""Sinha and Klahn: Table 2's reproduction numbers, the drug rankings, and Figures 1-7."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import kendalltau

from hivjax import models
from hivjax.analysis.equilibria import equilibria
from hivjax.analysis.reproduction import reproduction_number
from hivjax.core.flows import Flow
from hivjax.core.model import Model, Values
from hivjax.core.setting import resolve
from hivjax.ensembles.ensemble import ensemble
from hivjax.errors import SolveError
from hivjax.files import embedded
from hivjax.models.sinha_klahn import REGIONS, pep_drugs, regimens
from hivjax.papers import claims
from hivjax.papers.claims import Chart, Claim, Panel, Reproduction, Table, shown, stated

TABLE_2 = {
    "World": "3.337596173",
    "Americas": "1.14595674",
    "Africa": "2.246435656",
    "SouthEastAsia": "1.936842831",
    "WesternPacific": "2.28210388",
    "Europe": "2.895560172",
    "EasternMediterranean": "2.97690758",
}
TABLE_2_READING = (
    "S = 365, nobody rebounds from C, I_N has no background deaths, and xi is 0.033 in the Americas"
)
# For each figure: what it ranks, the output, and the presets that stand for a drug.
RANKINGS = {
    3: ("regimens by C, without resistance", "C", "art:{}+no_resistance"),
    4: ("regimens by the infectious, without resistance", "infectious", "art:{}+no_resistance"),
    5: ("regimens by C, with resistance", "C", "art:{}"),
    6: ("regimens by the infectious, with resistance", "infectious", "art:{}"),
    7: ("PEP drugs by the infectious", "infectious", "pep:{}"),
}
YEARS = np.arange(101)
SAME_ORDER = 0.9  # Kendall's tau: at most one pair in twenty is swapped


def reproduce() -> Reproduction:
    model = models.model("sinha_klahn")
    numbers, runs = reproduction_numbers(model), all_runs(model)
    published = pd.read_csv(embedded("published_rankings.csv"))
    orders = {(f, region): names.split() for f, region, names in published.to_numpy(object)}
    taus = rank_agreement(runs, orders)
    return Reproduction(
        "sinha_klahn",
        "Sinha and Klahn (2020)",
        "Analyzing the Effectiveness of HIV Prevention and Treatments through a Mathematical Model "
        "in Simulated Populations",
        model,
        [_realism_note(runs)],
        [*_r0_claims(model, numbers), *_drug_claims(), *_ranking_claims(taus), *_run_claims(runs)],
        _charts(model, runs, orders),
        [
            Table("r0", f"Table 2 beside the correct R. The reading: {TABLE_2_READING}", numbers),
            Table("rankings", "Kendall's tau between each published order and ours", taus),
        ],
    )


def reproduction_numbers(model: Model) -> pd.DataFrame:
    """Return Table 2's reproduction numbers, beside ours under several interpretations."""

    def without_deaths(y: Values, p: Values) -> list[Flow]:
        return [*model.flows(y, p), Flow(None, "I_N", p.mu * y.I_N)]

    reinterpreted, initial, rows = replace(model, flows=without_deaths), {"S": 365.0}, []
    for region, published in TABLE_2.items():
        changes = {"theta": 0.0} | ({"xi": 0.033} if region == "Americas" else {})
        rows.append(
            {
                "region": region,
                "published": published,
                "under the reading": reproduction_number(
                    reinterpreted, changes, initial, preset=region
                ),
                "correct at S = 365": reproduction_number(model, None, initial, preset=region),
                "correct at S(0)": reproduction_number(model, preset=region),
                "printed formula": _printed_formula(resolve(model, changes, preset=region).params),
            }
        )
    return pd.DataFrame(rows)


def _printed_formula(params: dict[str, Any]) -> float:
    """Evaluate the formula for R0 as the paper prints it."""
    p = Values("parameter", params)
    exposed, latent = p.chi + p.psi + p.mu, p.eta * (p.xi + p.gamma) + p.mu
    aids, failed = p.delta + p.mu, p.omega2 + p.mu
    untreated = p.eta * p.chi * p.xi * (p.beta_IN * aids + p.beta_A * p.omega1) / (latent * failed)
    treated = p.chi * p.eta * p.gamma / latent + p.psi * p.sigma / (p.sigma + p.upsilon + p.mu)
    caused = p.beta_IT * failed * aids + p.rho * (p.beta_F * aids + p.beta_A * p.omega2)
    cycle = (p.rho + p.alpha + p.mu) * failed - p.tau * p.rho
    return float((untreated + treated * caused / cycle) / (exposed * aids))


def all_runs(model: Model) -> xr.Dataset:
    """Simulate every region with every drug, as one ensemble. The drug "" is Table 2's average."""
    drugs = [
        "",
        *(f"art:{name}{rest}" for name in regimens() for rest in ("", "+no_resistance")),
        *(f"pep:{name}" for name in pep_drugs()),
    ]
    members = pd.MultiIndex.from_product([list(REGIONS), drugs], names=["region", "drug"])
    settings = [resolve(model, preset="+".join(filter(None, member))) for member in members]
    params = {p.name: np.array([s.params[p.name] for s in settings]) for p in model.parameters}
    initial = {name: np.array([s.initial[name] for s in settings]) for name in model.shapes}
    outputs = [*model.shapes, "infectious", "plhiv", "population"]
    runs = ensemble(model, YEARS, params, initial, outputs=outputs, rtol=1e-9)
    if not runs.ok.all():
        raise SolveError("A run of sinha_klahn failed.")
    labels = xr.Coordinates.from_pandas_multiindex(members, "member")
    return runs[outputs].assign_coords(labels).unstack("member").sel(region=list(REGIONS))


def _by_drug(runs: xr.Dataset, figure: int, region: str, names: list[str]) -> pd.DataFrame:
    """Return the output that a figure ranks, by year, with a column for each named drug."""
    _, output, preset = RANKINGS[figure]
    chosen = runs[output].sel(region=region, drug=[preset.format(name) for name in names])
    return claims.over_time(
        YEARS, dict(zip(names, chosen.transpose("drug", "time").values, strict=True))
    )


def rank_agreement(runs: xr.Dataset, orders: dict[tuple[int, str], list[str]]) -> pd.DataFrame:
    """Return Kendall's tau between each published ranking and ours, which varies with the year."""
    rows = []
    for (figure, region), names in orders.items():
        sizes = _by_drug(runs, figure, region, names).iloc[5::5]
        falling = -np.arange(len(names))
        tau = sizes.apply(lambda row, order=falling: kendalltau(row, order).statistic, axis=1)
        ours = ", ".join(sizes.loc[tau.idxmax()].sort_values(ascending=False).index)
        rows.append((figure, region, tau[50], tau[100], tau.max(), int(tau.idxmax()), ours))
    columns = ["figure", "region", "year 50", "year 100", "best", "best year", "our order then"]
    return pd.DataFrame(rows, columns=columns)


def _r0_claims(model: Model, numbers: pd.DataFrame) -> list[Claim]:
    published = numbers.published.astype(float)
    correct = numbers["correct at S(0)"]
    balanced = [equilibria(model, preset=region).infection_free is not None for region in REGIONS]
    return [
        *(
            claims.printed(f"Table 2: R0, {region}", TABLE_2[region], value, TABLE_2_READING)
            for region, value in zip(TABLE_2, numbers["under the reading"], strict=True)
        ),
        claims.roughly("Table 2's values are those of the simulated model", published, correct),
        claims.formula(
            "The printed formula for R0 gives Table 2", numbers["printed formula"], published
        ),
        stated(
            "Theorems 1 and 2: there is an infection-free equilibrium",
            "in every region",
            f"in {sum(balanced)} of {len(balanced)}: births exceed deaths",
            balanced,
        ),
    ]


def _drug_claims() -> list[Claim]:
    trials, pep = pd.read_csv(embedded("art_regimens.csv")), pd.read_csv(embedded("pep_drugs.csv"))
    failing = 1 - trials.efficacy

    def rho(how: str, values: pd.Series, reading: str = "") -> Claim:
        gap = (values - trials.published_rho).abs().max()
        statement = f"Table 4: rho is the {how} of discontinuation and 1 - efficacy"
        rule = "to the last printed digit"
        return Claim(statement, "19 values", f"largest gap {gap:.1g}", gap <= 5e-5, rule, reading)

    return [
        rho("product", trials.discontinued * failing),
        rho("sum", trials.discontinued + failing, "the text has lost a plus sign"),
        claims.printed("Table 2's alpha is the regimens' mean", "0.7875", trials.efficacy.mean()),
        claims.printed(
            "Table 2's rho is the regimens' mean", "0.1928", trials.published_rho.mean()
        ),
        claims.printed(
            "Table 2's theta is the regimens' mean", "0.01297", trials.resistance.mean()
        ),
        claims.printed(
            "Table 2's sigma is the PEP drugs' mean", "0.1255", pep.seroconversion.mean()
        ),
    ]


def _ranking_claims(taus: pd.DataFrame) -> list[Claim]:
    return [
        Claim(
            f"Figure {figure}'s order, {region}",
            RANKINGS[figure][0],
            f"tau {best:.2f} in year {year}",
            bool(best >= SAME_ORDER),
            f"tau at least {SAME_ORDER}",
            "the paper names no year, so the best of 5, 10, ..., 100 is taken",
        )
        for figure, region, best, year in taus[["figure", "region", "best", "best year"]].to_numpy(
            object
        )
    ]


def _run_claims(runs: xr.Dataset) -> list[Claim]:
    average_drug, world = runs.sel(drug=""), runs.infectious.sel(region="World")
    aids = average_drug.A.transpose("time", "region").to_pandas()
    untreated = average_drug.I_N.transpose("time", "region").to_pandas()
    falls = untreated.diff().shift(-1) < 0
    peaks = falls.idxmax().where(falls.any())[1:-1]
    pep = world.sel(drug=[f"pep:{name}" for name in pep_drugs()])
    leads = pep.sel(drug="pep:ideal") >= pep.max("drug")
    resisted = [f"art:{name}" for name, rates in regimens().items() if rates.get("theta")]
    at_25 = world.sel(time=25, drug=["art:ATV/r/TDF/TCF", "art:ATV/r/TDF/TCF+no_resistance"]).values
    gain = world.sel(drug="art:ABC/3TC+no_resistance")[1:] / world.sel(drug="art:ideal")[1:]
    suppressed = runs.C.sel(drug=resisted)
    suppressed_ratio = suppressed.sel(time=70) / suppressed.sel(time=25)
    prevented = runs.infectious.sel(time=100, drug="pep:ideal") / runs.infectious.sel(
        time=100, drug="art:ideal"
    )
    eastern, largest = aids.EasternMediterranean, aids.drop(columns="World").loc[100].idxmax()
    with_resistance = world.sel(drug=[*resisted, "art:ideal"], time=50)
    return [
        stated(
            "Figure 2a: AIDS keeps growing in the world",
            "rising",
            f"{shown(aids.World[100])} million in year 100",
            aids.World.diff()[1:] > 0,
        ),
        stated(
            "Figure 2a: AIDS nearly dies out in the Eastern Mediterranean",
            "falling by year 100",
            f"{shown(eastern[[50, 100]])} million in years 50, 100",
            eastern[100] < eastern[99],
        ),
        stated(
            "Figure 2b: the untreated start to fall, in the five other regions",
            "years 30 to 40",
            ", ".join("never" if np.isnan(y) else f"{y:.0f}" for y in peaks),
            peaks.between(30, 40),
        ),
        stated(
            "Africa has the most AIDS of any region",
            "Africa",
            f"{largest} in year 100",
            largest == "Africa",
        ),
        stated(
            "Figure 4a: the infectious under ABC/3TC, against the ideal regimen",
            "over 8 times",
            f"at most {shown(gain.max())} times",
            gain.max() > 8,
        ),
        claims.roughly(
            "Figures 6a, 4a: millions infectious in year 25 on ATV/r, with and without resistance",
            [1500, 600],
            at_25,
        ),
        claims.roughly(
            "Resistance multiplies the infectious on ATV/r in year 25", 2.5, at_25[0] / at_25[1]
        ),
        claims.roughly(
            "Figure 6a: least and most millions infectious",
            [1500, 5000],
            [with_resistance.min(), with_resistance.max()],
            "year 50",
        ),
        stated(
            "Figure 5: some regimens have fewer suppressed in year 70 than 25",
            "a ratio below 1",
            f"at least {shown(suppressed_ratio.min())}",
            suppressed_ratio.min() < 1,
        ),
        claims.roughly(
            "Figure 7a: the year from which ideal PEP leaves the most infectious",
            15,
            YEARS[~leads.values].max(initial=-1) + 1,
        ),
        stated(
            "Figure 7a: the infectious level off under PEP",
            "1,250 to 1,500 million",
            f"{claims.spanned(pep.sel(time=100))} in year 100",
            pep.sel(time=100).median() < 1500,
        ),
        stated(
            "PEP does more than treatment: infectious under ideal PEP over ideal ART",
            "below 1",
            f"{claims.spanned(prevented)} in year 100",
            prevented < 1,
        ),
    ]


def _realism_note(runs: xr.Dataset) -> str:
    """Return a note that explains why the paper's runs are not realistic forecasts."""
    end = runs.sel(drug="", time=100)
    carrying = 100 * (end.plhiv - end.E - end.P) / end.population
    return (
        "These runs are not forecasts. The paper multiplies its transmission rate by a population "
        f"in millions, so {claims.spanned(carrying, 2)}% of each region has HIV "
        "by year 100. Its rankings of drugs are no guide to treatment."
    )


def _charts(
    model: Model, runs: xr.Dataset, orders: dict[tuple[int, str], list[str]]
) -> list[Chart]:
    average_drug = runs.sel(drug="")
    world = claims.over_time(
        YEARS, {name: average_drug[name].sel(region="World") for name in model.shapes}
    )

    def by_region(name: str) -> pd.DataFrame:
        return claims.over_time(
            YEARS, {region: average_drug[name].sel(region=region) for region in REGIONS}
        )

    def ranked(figure: int) -> Chart:
        names = orders[figure, "World"]
        panels = [Panel(region, _by_drug(runs, figure, region, names)) for region in REGIONS]
        return Chart(
            f"Figure {figure}", f"Comparing {RANKINGS[figure][0]}, in millions.", panels, 4
        )

    return [
        Chart(
            "Figure 1",
            "The world, in millions.",
            [Panel("All classes", world), Panel("Without S", world.drop(columns="S"))],
        ),
        Chart(
            "Figure 2",
            "By region, in millions.",
            [Panel("AIDS", by_region("A")), Panel("Untreated", by_region("I_N"))],
        ),
        *map(ranked, RANKINGS),
    ]
