"""Ale et al.: the two control numbers, the series solution, Figures 2-6 and the conclusions."""

import numpy as np
import pandas as pd

from hivjax import models
from hivjax.analysis.reproduction import reproduction_number
from hivjax.analysis.series import series
from hivjax.analysis.threshold import threshold
from hivjax.core.model import Model
from hivjax.ensembles.simulate import simulate
from hivjax.models.ale import NIGERIA
from hivjax.papers import claims
from hivjax.papers.claims import Chart, Claim, Panel, Reproduction, shown, stated

YEARS = np.arange(401) / 4
POPULATION = sum(NIGERIA.values())
FIGURE_2 = {"tau": 0.2, "d": 0.25, "c": 0.8}
FIGURE_3 = {"tau": 0.0, "d": 0.0, "c": 0.9}
NO_CONTROLS = {"tau": 0.0, "c": 0.0}
SEED = 100_000
COUNTED = "the infected are I1 + I2 + I3, without A"


def course(
    model: Model, params: dict[str, float], seed: float | None = None, aids: bool = False
) -> np.ndarray:
    """Return the number infected at each of `YEARS`, or with `aids` the number with AIDS.

    The run starts from Table 1's state, or from `seed` untreated people if that is given.
    """
    initial = None if seed is None else {"S": POPULATION - seed, "I1": seed}
    run = simulate(model, YEARS, params, initial)
    return (run.A if aids else run.I1 + run.I2 + run.I3).values


def reproduce() -> Reproduction:
    model = models.model("ale")
    seeds, uses = (SEED, 10 * SEED), (0.25, 0.6, 0.8)
    lines = {
        2: {f"I(0) = {n:,}": course(model, FIGURE_2, n) for n in seeds},
        3: {f"I(0) = {n:,}": course(model, FIGURE_3, n) for n in seeds},
        4: {f"c = {c}": course(model, {"tau": 0, "c": c}) for c in uses},
        5: {f"d = {d}": course(model, {"tau": 0.5, "d": d}, aids=True) for d in (0, 0.25)},
        6: {f"beta = {b}": course(model, NO_CONTROLS | {"beta": b}, SEED) for b in (0.04, 0.02)},
    }
    figures = {number: claims.over_time(YEARS, named) for number, named in lines.items()}
    captions = {
        2: ("Infected", "Growth where Rc is above 1: tau 0.2, d 0.25, c 0.8."),
        3: ("Infected", "Decline where Rc is below 1: tau 0, c 0.9."),
        4: ("Infected", "Condom use without treatment, from Table 1's state."),
        5: ("AIDS", "Resistance at tau 0.5 and c 0.8, from Table 1's state."),
        6: ("Infected", "Low contact rates, without treatment or condoms."),
    }
    charts = [
        Chart(
            f"Figure {n}",
            caption,
            [Panel(f"{what}, 20 years", figures[n].loc[:20]), Panel("A century", figures[n])],
        )
        for n, (what, caption) in captions.items()
    ]
    series_claim, series_chart = _check_series(model)
    return Reproduction(
        "ale",
        "Ale, Cole, Abdulrahman, Ineke and Zakari",
        "Mathematical Simulation of HIV/AIDS Transmission Dynamics Incorporating Drugs Resistant "
        "Compartment",
        model,
        [
            "The captions leave out some controls and the length of the runs. Ours are stated with "
            f"each figure, and {COUNTED}."
        ],
        [
            *_number_claims(model),
            series_claim,
            *_figure_claims(model, figures),
            *_conclusion_claims(model),
        ],
        [*charts, series_chart],
    )


def _number_claims(model: Model) -> list[Claim]:
    by_tau = [reproduction_number(model, FIGURE_2 | {"tau": tau}) for tau in (0, 0.2, 1)]
    return [
        claims.printed("Figure 3: Rc", "0.6588235294", reproduction_number(model, FIGURE_3)),
        claims.printed("Figure 2: Rc", "2.927554180", reproduction_number(model, FIGURE_2)),
        claims.printed("Recruitment is mu times the population", "162123", 0.018 * POPULATION),
        stated(
            "Treatment curbs the epidemic: Rc at tau 0, 0.2, 1",
            "falling",
            shown(by_tau),
            np.diff(by_tau) < 0,
        ),
    ]


def _check_series(model: Model) -> tuple[Claim, Chart]:
    """Compare the paper's power series with the numerical solution, as a claim and a chart."""
    by_order = {order: series(model, FIGURE_2, order=order) for order in (2, 5, 10)}
    exact, times = simulate(model, YEARS, FIGURE_2), YEARS[YEARS <= 10]
    panels = []
    for name in ("I1", "I2"):
        approximations = {
            f"order {order}": expansion(times)[name] for order, expansion in by_order.items()
        }
        lines = claims.over_time(times, {"solution": exact[name][: len(times)], **approximations})
        panels.append(Panel(name, lines.where(lines.ge(0) & lines.le(1.5 * lines.solution.max()))))
    valid_years = [expansion.holds_until for expansion in by_order.values()]
    claim = Claim(
        "Equations 30-34, a series of order 2, solve the model",
        "the analytical solution",
        f"within 1% for {shown(valid_years[0])} years",
        valid_years[0] >= 20,
        "within 1% over the 20 years that the conclusion quotes",
    )
    caption = (
        f"At Figure 2's controls. Orders 2, 5 and 10 hold to 1% for {shown(valid_years)} years."
    )
    return claim, Chart("Series solution", caption, panels)


def _figure_claims(model: Model, figures: dict[int, pd.DataFrame]) -> list[Claim]:
    def trend(number: int, statement: str, sign: int, reading: str = "", more: str = "") -> Claim:
        data = figures[number]
        computed = f"{shown(data.loc[100] / data.loc[0])} times the start by year 100{more}"
        agrees = sign * (data.loc[100] - data.loc[0]) > 0
        word = "growth" if sign > 0 else "decline"
        return stated(f"Figure {number}: {statement}", word, computed, agrees, reading)

    def order(number: int, statement: str, sign: int) -> Claim:
        sizes = figures[number].loc[20]
        computed = f"{'; '.join(map(shown, sizes))} in year 20"
        published = "rising" if sign > 0 else "falling"
        return stated(
            f"Figure {number}: {statement}", published, computed, sign * np.diff(sizes) > 0
        )

    critical_use = threshold(model, "c", {"tau": 0.0})
    return [
        trend(2, "the infected, from either start", 1),
        trend(3, "the infected, from either start", -1),
        trend(
            4,
            "the infected, at c 0.25, 0.6, 0.8",
            -1,
            more=f"; Rc is 1 at c {shown(critical_use, 5)}",
        ),
        order(4, "the infected, as c rises", -1),
        trend(5, "AIDS, at d 0 and 0.25", -1, "c is 0.8"),
        order(5, "AIDS, as d rises", 1),
        trend(6, "the infected, at beta 0.04 and 0.02", -1),
        order(6, "the infected, as beta falls", -1),
    ]


def _conclusion_claims(model: Model) -> list[Claim]:
    cases = [
        ("beta 0.002", NO_CONTROLS | {"beta": 0.002}, 5, 500),
        ("80% condom use", {"tau": 0.0, "c": 0.8}, 20, 1000),
        ("50% treatment and 25% resistance", {"tau": 0.5, "d": 0.25}, 20, 5000),
    ]
    return [
        claims.roughly(
            f"Conclusion: the infected after {year} years of {label}",
            published,
            np.interp(year, YEARS, course(model, params, SEED)),
            f"from {SEED:,}, the smallest start in the paper",
        )
        for label, params, year, published in cases
    ]
