"""Maruthi and Tripathi: Tables 3 and 4, bistability, and Table 5 beside our own fits."""

import numpy as np
import pandas as pd

from hivjax import models
from hivjax.analysis.bifurcation import Bifurcation, bifurcation
from hivjax.analysis.elasticity import elasticities
from hivjax.analysis.equilibria import equilibria
from hivjax.analysis.reproduction import reproduction_number
from hivjax.calibration.fit import fit
from hivjax.calibration.results.fit import merged
from hivjax.core.model import Model
from hivjax.models.maruthi_tripathi import COUNTRIES
from hivjax.papers import claims
from hivjax.papers.claims import Chart, Claim, Panel, Reproduction, Table, shown, stated
from hivjax.surveillance.read import read_surveillance
from hivjax.surveillance.regions import display_name

TABLE_3 = pd.DataFrame(
    {
        "baseline": [4.82, 3.46, 3.21, 2.87, 4.05],
        "current": [2.14, 1.28, 1.62, 1.08, 2.31],
        "behaviour": [1.63, 1.14, 1.29, 0.96, 1.74],
        "90% ART": [1.12, 0.84, 0.98, 0.83, 1.23],
        "combined": [0.74, 0.61, 0.72, 0.58, 0.85],
    },
    pd.Index(COUNTRIES, name="country"),
)
ART_REDUCTION = pd.Series([0.914, 0.936, 0.928, 0.963, 0.847], TABLE_3.index)  # Table 2
# Each elasticity of R0, and its range over the countries.
TABLE_4 = {
    "gamma2": (-0.674, -0.712, -0.623),
    "gamma1": (-0.418, -0.473, -0.392),
    "delta": (-0.321, -0.365, -0.287),
    "mu": (-0.287, -0.312, -0.265),
}
STATISTICS = ("MAPE, %", "RMSE", "R² prevalence", "R² incidence", "R² mortality")
TABLE_5 = {
    "ZAF": (7.42, 0.68, 0.934, 0.896, 0.912),
    "THA": (5.87, 0.23, 0.952, 0.927, 0.938),
    "BRA": (6.53, 0.19, 0.928, 0.885, 0.904),
    "USA": (4.96, 0.11, 0.967, 0.941, 0.953),
    "UKR": (8.21, 0.31, 0.908, 0.863, 0.887),
}
SERIES = {"prevalence": "prevalence", "aids_deaths": "AIDS deaths"}
OUR_RATES = "the paper gives no rates, so they are ours"
NO_EQUATIONS = "the paper gives no equations for interventions"


def reproduce() -> Reproduction:
    model, capacity = models.model("maruthi_tripathi"), models.model("maruthi_tripathi_capacity")
    basic = pd.Series({name: reproduction_number(model, preset=name) for name in COUNTRIES})
    numbers = TABLE_3.assign(
        **{"our baseline": basic, "our 90% ART": basic * (1 - 0.9 * ART_REDUCTION)}
    )
    elasticity = pd.DataFrame({name: elasticities(model, preset=name) for name in COUNTRIES})
    published = pd.Series({"beta": 1.0} | {name: row[0] for name, row in TABLE_4.items()})
    compared = pd.concat([published.rename("published"), elasticity.loc[published.index]], axis=1)
    diagrams = {
        "The paper's model": bifurcation(model, "beta", between=(0.05, 1.5)),
        "Our extension, with limited treatment": bifurcation(capacity, "beta", between=(0.1, 4.0)),
    }
    fit_claims, fit_chart, fit_table = _compare_fits()
    return Reproduction(
        "maruthi_tripathi",
        "Maruthi and Tripathi",
        "Mathematical Analysis of Nonlinear Models in AIDS Transmission Dynamics",
        model,
        [
            "The paper has no figures, gives few of its rates and none of its data. Our gamma2 was "
            "solved for to give each published R0, so that agreement shows nothing."
        ],
        [
            *_table_3_claims(numbers),
            *_table_4_claims(elasticity),
            *_stability_claims(capacity, *diagrams.values()),
            *fit_claims,
        ],
        [
            Chart(
                "Table 4",
                "Elasticities of R0: published, and with our rates.",
                [Panel("Elasticity", compared, bars=True)],
            ),
            Chart(
                "Bifurcations",
                "The share infected at equilibrium, as beta changes.",
                [Panel(title, _tabulate_branches(diagram)) for title, diagram in diagrams.items()],
            ),
            fit_chart,
        ],
        [
            Table(
                "r0",
                "Table 3. Our 90% ART is R0 (1 - 0.9 × Table 2's reduction)",
                numbers.reset_index(),
            ),
            Table(
                "elasticities",
                "Table 4 beside ours",
                compared.rename_axis("parameter").reset_index(),
            ),
            fit_table,
        ],
    )


def _table_3_claims(numbers: pd.DataFrame) -> list[Claim]:
    needed = ((1 - 1 / numbers["our baseline"]) / ART_REDUCTION)[["SouthAfrica", "Ukraine"]]

    def synergy(start: str, reading: str = "") -> Claim:
        independent = numbers.behaviour * numbers["90% ART"] / numbers[start]
        return stated(
            f"Table 3: together, interventions beat the product of their effects on the {start} R0",
            shown(numbers.combined, 2),
            f"the product is {shown(independent, 2)}",
            numbers.combined < independent,
            reading,
        )

    return [
        claims.uncheckable(
            "Table 3: baseline R0, by country",
            shown(numbers.baseline),
            shown(numbers["our baseline"]),
            "our gamma2 was solved for to give these",
        ),
        claims.uncheckable(
            "Table 3: R0 with 90% on ART",
            shown(numbers["90% ART"]),
            f"{shown(numbers['our 90% ART'], 2)} by a simple rule",
            NO_EQUATIONS,
        ),
        claims.uncheckable(
            "Table 3: R0 with current, behavioural and combined measures",
            claims.spanned(numbers[["current", "behaviour", "combined"]].to_numpy()),
            "–",
            NO_EQUATIONS,
        ),
        claims.uncheckable(
            "ART alone in South Africa and Ukraine needs",
            "over 90% coverage",
            f"{shown(100 * needed, 2)}% by the same rule",
            NO_EQUATIONS,
        ),
        synergy("baseline"),
        synergy("current", "each measure is added to the current ones"),
    ]


def _table_4_claims(elasticity: pd.DataFrame) -> list[Claim]:
    rates = ["gamma2", "gamma1", "delta"]
    total = sum(TABLE_4[name][0] for name in rates)
    return [
        claims.printed("Table 4: elasticity of beta", "1.000", elasticity.loc["beta"].mean()),
        *(
            Claim(
                f"Table 4: elasticity of {name}",
                f"{low} to {high}",
                claims.spanned(elasticity.loc[name]),
                bool(elasticity.loc[name].between(low, high).all()),
                "inside the published range",
                OUR_RATES,
            )
            for name, (_, low, high) in TABLE_4.items()
        ),
        # Speeding up every rate by one factor divides R0 by it, and mu's part is negative.
        Claim(
            "Table 4: the elasticities of gamma2, gamma1 and delta can be had together",
            f"a sum of {shown(total, 4)}",
            f"ours sum to {claims.spanned(elasticity.loc[rates].sum())}",
            total > -1,
            "no rates give a sum below -1",
        ),
        claims.uncheckable(
            "Table 4: elasticities of ART starts, efficacy and contacts",
            "-0.814, -0.793, -0.687",
            "–",
            NO_EQUATIONS,
        ),
    ]


def _stability_claims(capacity: Model, original: Bifurcation, extended: Bifurcation) -> list[Claim]:
    infection_free = original.points[original.points.kind == "infection-free"]
    below = infection_free[infection_free.reproduction_number < 1]
    attractors = sum(point.stable for point in equilibria(capacity))
    fold = shown(extended.folds.reproduction_number, 4)
    return [
        stated(
            "The infection-free state is stable while R0 is below 1",
            "stable",
            f"locally so at {below.stable.sum()} of {len(below)} values of beta",
            below.stable,
        ),
        stated(
            "The paper's model can be bistable",
            "two stable states",
            f"the bifurcation is {original.direction}, with {len(original.folds)} folds",
            original.direction == "backward" or len(original.folds) > 0,
        ),
        stated(
            "A model with treatment can be bistable",
            "two stable states",
            f"{attractors}, for Rc from {fold} to 1",
            attractors > 1,
            "our extension, in which treatment has a limited capacity",
        ),
    ]


def _tabulate_branches(diagram: Bifurcation) -> pd.DataFrame:
    """Return the stable and unstable equilibria as two columns, with NaN after each branch."""
    parts = []
    for _, branch in diagram.points.groupby("branch"):
        fold = branch.index.isin(diagram.folds.index)
        sides = {"stable": branch.stable | fold, "unstable": ~branch.stable | fold}
        lines = pd.DataFrame({name: branch.plhiv.where(side) for name, side in sides.items()})
        lines.index = pd.Index(branch.reproduction_number, name="reproduction number")
        parts += [lines, lines.tail(1) * np.nan]
    return pd.concat(parts)


def _compare_fits() -> tuple[list[Claim], Chart, Table]:
    """Fit `staged_art`, our form of the paper's treatment model, and compare it with Table 5."""
    table = read_surveillance()
    regions = [region for region in TABLE_5 if region in set(table.region)]
    fitted = merged([fit(table, [region], method="least-squares") for region in regions])
    goodness = fitted.goodness.drop_duplicates(["region", "indicator"]).set_index("indicator")
    prevalence, deaths = (goodness.loc[[name]].set_index("region") for name in SERIES)
    columns = (
        100 * prevalence.mape,
        100 * prevalence.rmse,
        prevalence.r_squared,
        np.nan,
        deaths.r_squared,
    )
    ours = pd.DataFrame(dict(zip(STATISTICS, columns, strict=True))).reindex(list(TABLE_5))
    published = pd.DataFrame(TABLE_5, STATISTICS).T
    both = pd.concat({"published": published, "ours": ours}, names=["source", "region"])
    both = both.swaplevel().loc[list(TABLE_5)].reset_index()

    compared = ["MAPE, %", "R² prevalence", "R² mortality"]
    checks = [
        claims.uncheckable(
            f"Table 5, {display_name(region)}: MAPE, and R² of prevalence and mortality",
            shown(published.loc[region, compared].to_numpy()),
            shown(ours.loc[region, compared].to_numpy())
            if region in regions
            else "no embedded data",
            "the paper's data and fitted model are not given",
        )
        for region in TABLE_5
    ]
    panels, by_series = [], fitted.fitted.set_index(["region", "indicator", "ages"]).sort_index()
    for indicator in SERIES:
        for region in regions:
            ages = goodness[goodness.region == region].ages[indicator]
            rows = by_series.loc[region, indicator, ages]
            lines = rows.set_index("year")[["observed", "median"]].rename(
                columns={"median": "our fit"}
            )
            title = f"{display_name(region)}: {SERIES[indicator]}"
            panels.append(Panel(title, lines, dotted=("observed",)))
    cautions = "".join(
        f" {display_name(r)}: {text}" for r in regions for text in fitted.warnings(r)
    )
    caption = f"Our least-squares fits. The series are themselves modelled estimates.{cautions}"
    table_caption = (
        "Table 5 beside staged_art fitted to the embedded World Bank series, which have no "
        "incidence. Our MAPE and RMSE (percentage points) are of prevalence"
    )
    return (
        checks,
        Chart("Table 5", caption, panels, len(regions)),
        Table("fits", table_caption, both),
    )
