"""Morey-León et al.: the five strategies under two readings, 90-90-90, and the PRCCs."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from hivjax import models
from hivjax.analysis.equations import Equations
from hivjax.analysis.equilibria import equilibria
from hivjax.analysis.prcc import prcc
from hivjax.analysis.reproduction import reproduction_number
from hivjax.analysis.sensitivity import sensitivity
from hivjax.core.model import Model, Values
from hivjax.core.setting import resolve
from hivjax.ensembles.simulate import simulate
from hivjax.models.morey_leon import PRESETS, STRATEGIES, build_any_strategy
from hivjax.papers import claims
from hivjax.papers.claims import Chart, Claim, Panel, Reproduction, Table, shown, stated

YEARS = np.arange(301) / 2
READINGS = {"Table 3": {}, "slow": PRESETS["slow"].params}
SLOW = "slow: alpha is the monthly 0.002404 beside yearly rates, and chi is 0.9, which we fitted"
WHO = PRESETS["90-90-90"].params
# The paper's "x more" or "x less" is read as 1 - smaller/larger, at equilibrium.
RATIOS = (
    ("I", 5, 3), ("I", 5, 4), ("I", 4, 3), ("I", 1, 2), ("R", 3, 5), ("R", 4, 5), ("R", 2, 1),
)  # fmt: skip
_ = np.nan
SETTINGS: dict[str, tuple[dict[str, float], tuple[float, ...]]] = {
    "beta 0.54": ({"beta": 0.54}, (0.96, 0.940, 0.328, 0.918, 0.10, 0.05, 0.135)),
    "beta 2.6": ({"beta": 2.6}, (0.958, 0.940, 0.297, 0.915, 0.19, 0.10, 0.211)),
    "kappa 0.6": ({"beta": 2.6}, (0.959, 0.942, 0.296, 0.919, 0.13, 0.05, 0.145)),
    "kappa 0.9": ({"beta": 2.6, "kappa": 0.9}, (0.9619, 0.9445, 0.3137, 0.921, 0.06, 0.01, 0.114)),
    "90-90-90, beta 0.25": ({**WHO}, (0.975, 0.97298, 0.334, 0.946, 0.08, 0.04, 0.088)),
    "90-90-90, beta 2.6": ({**WHO, "beta": 2.6}, (_, _, _, 0.43, 0.124, 0.05, 0.174)),
}
CLOSE = 0.03  # for a ratio between 0 and 1
CLASSES = {"I": "untreated", "R": "resistant"}

_RESISTANCE = dict.fromkeys(("rho", "xi", "nu"), (0.001, 0.051))
RANGES = {
    "Table 4": {
        "beta": (0.53, 1.75), "beta_r": (0.001, 0.051), "kappa": (0.4, 0.6), "chi": (0.46, 0.64),
        "alpha": (0.002404, 0.056063), "mu": (0.003, 0.00708), **_RESISTANCE,
    },
    "Table 5": {
        "beta": (0.5381, 1.7358), "beta_r": (0.0014, 0.0502), "kappa": (0.4051, 0.698),
        "chi": (0.4137, 1.189), "alpha": (0.0024, 0.0027), "mu": (0.003, 0.009), **_RESISTANCE,
    },
}  # fmt: skip
TABLE_6 = {"beta": (0.6641, 0.9264), "kappa": (-0.9465, -0.7911)}  # over the five strategies
SAMPLES = 150

_any_strategy = cache(build_any_strategy)


def reproduce() -> Reproduction:
    model = _any_strategy()
    levels = (
        pd.DataFrame(
            {"setting": setting, "reading": reading, "strategy": strategy}
            | endemic_levels(model, {**changes, **params, "strategy": strategy})
            for setting, (params, _) in SETTINGS.items()
            for reading, changes in READINGS.items()
            for strategy in STRATEGIES
        )
        .set_index(["setting", "reading", "strategy"])
        .sort_index()
    )
    ratios, correlations = _tabulate_ratios(levels), _compute_prccs(model)
    peak_claims, peak_chart = _check_peaks(model)
    return Reproduction(
        "morey_leon",
        "Morey-León, Vega-Lugo, Humberstone, Morales Butler, Paredes, Mubayi and Seshaiyer",
        "Assessing the impact of treatment delays on the prevalence of HIV drug resistant cases: "
        "Modeling Case Study in Ecuador",
        model,
        [
            "The paper gives no initial state, nor rates of switching to a later line. We start "
            "100 infected among 100,000, and switch at chi. Where kappa varies, beta is 2.6.",
            f"Each result is given with Table 3's values, and under a second reading, {SLOW}. "
            "Agreement under it is therefore weaker evidence.",
        ],
        [
            *_parameter_claims(),
            *_reduced_claims(),
            *_order_claims(levels),
            *_ratio_claims(ratios),
            *peak_claims,
            *_prcc_claims(correlations),
        ],
        [_prcc_chart(correlations), *_trajectory_charts(model), peak_chart],
        [
            Table("ratios", "Figures 23-26: the ratios between strategies at equilibrium", ratios),
            Table(
                "equilibria",
                "Rc, and the untreated and resistant at equilibrium",
                levels.reset_index(),
            ),
            Table("prcc", f"PRCCs from {SAMPLES} Latin hypercube samples", correlations),
        ],
    )


def endemic_levels(model: Model, params: dict[str, float]) -> dict[str, float]:
    """Return Rc, and the numbers untreated (I) and resistant (R) at the endemic equilibrium.

    With N constant there are mu N (1 - 1/Rc) infections a year. A class holds that number times the
    mean years that an infected person spends in it.
    """
    equations = Equations.of(resolve(model, params))
    number, years = equations.number, equations.generations.contributions().years
    infections = equations.params["mu"] * equations.initial.sum() * max(1 - 1 / number, 0.0)
    return {
        "Rc": number,
        "I": infections * years.I,
        "R": infections * years[["R1", "R2", "R3"]].sum(),
    }


def _tabulate_ratios(levels: pd.DataFrame) -> pd.DataFrame:
    """Return a table of each published ratio between strategies, and ours under each reading."""
    rows = []
    for setting, (_, values) in SETTINGS.items():
        for (name, smaller, larger), published in zip(RATIOS, values, strict=True):
            sizes = levels[name][setting]
            by_reading = {r: 1 - sizes[r, smaller] / sizes[r, larger] for r in READINGS}
            label = f"1 - {name}{smaller}/{name}{larger}"
            rows.append({"setting": setting, "ratio": label, "published": published} | by_reading)
    return pd.DataFrame(rows).dropna(subset="published")


def _reading(name: str) -> str:
    return SLOW if name == "slow" else ""


def _ratio_claims(ratios: pd.DataFrame) -> list[Claim]:
    return [
        Claim(
            f"Ratios of the {CLASSES[name]} ({setting}; {reading})",
            shown(rows.published),
            shown(rows[reading]),
            bool((rows[reading] - rows.published).abs().max() <= CLOSE),
            f"each within {CLOSE}",
            _reading(reading),
        )
        for name in CLASSES
        for setting, rows in ratios[ratios.ratio.str.contains(name)].groupby("setting", sort=False)
        for reading in READINGS
    ]


def _order_claims(levels: pd.DataFrame) -> list[Claim]:
    checks = []
    for name, order in (("I", (5, 4, 3)), ("I", (1, 2)), ("R", (3, 4, 5)), ("R", (2, 1))):
        for reading in READINGS:
            sizes = levels[name].xs(reading, level="reading").unstack()[list(order)]
            rising = sizes.diff(axis=1).iloc[:, 1:].gt(0).all(axis=1)
            wrong = f"not at {'; '.join(rising.index[~rising])}"
            checks.append(
                stated(
                    f"The order of the {CLASSES[name]} by strategy ({reading})",
                    " < ".join(f"{name}{strategy}" for strategy in order),
                    f"so at all {len(rising)} settings" if rising.all() else wrong,
                    rising,
                    _reading(reading),
                )
            )
    best = levels.Rc.xs("Table 3", level="reading").groupby("setting").min()
    risky, careful = best["90-90-90, beta 2.6"], best["90-90-90, beta 0.25"]
    computed = f"the lowest Rc is {shown(risky)} at beta 2.6, and {shown(careful)} at 0.25"
    statement = "90-90-90 fails unless behaviour changes too"
    return [*checks, stated(statement, "an epidemic at beta 2.6", computed, risky > 1)]


def _parameter_claims() -> list[Claim]:
    months, variance = 136.83, 429.025
    shape = months**2 / variance
    return [
        Claim(
            "m, from the infectious period", "43", shown(shape, 4), int(shape) == 43, "rounded down"
        ),
        claims.printed("alpha, from the infectious period", "0.028848", 12 / months),
        claims.printed("The rate of resistance, 92 of 3,546", "0.026", 92 / 3546),
    ]


def _reduced_claims() -> list[Claim]:
    model, m = models.model("morey_leon_reduced", m=43), 43
    setting = resolve(model, {"beta": 2.6})
    p, people = Values("parameter", setting.params), sum(setting.initial.values())
    untreated, treated = m * p.alpha + p.chi + p.mu, m * p.alpha + p.rho + p.mu
    control = p.beta / untreated * (1 + (1 - p.kappa) * p.chi / treated)
    infected = p.mu * people / untreated * (control - 1) / control
    state = [people / control, infected, infected * p.chi / treated]
    (endemic,) = equilibria(model, setting.params).endemic
    basic = reproduction_number(model, setting.params | {"chi": 0.0})
    return [
        claims.formula(
            "The reduced model's Rc", control, reproduction_number(model, setting.params)
        ),
        claims.formula("Its endemic S, I and T", state, [endemic.state[name] for name in "SIT"]),
        claims.formula(
            "Its R0 is beta / (alpha + mu), with m = 43", p.beta / (p.alpha + p.mu), basic
        ),
    ]


def _run(model: Model, params: dict[str, Any], years: float = YEARS[-1]) -> Any:
    times = YEARS * years / YEARS[-1]
    return simulate(model, times, params, outputs=["untreated", "R"], rtol=1e-7)


def _trajectory_charts(model: Model) -> list[Chart]:
    """Return Figures 4-9: the untreated and the resistant over time, under each strategy."""
    names, charts = list(SETTINGS), []
    for first, title in ((0, "Figures 4 and 6"), (2, "Figures 5 and 7"), (4, "Figures 8 and 9")):
        runs = {
            f"{setting.removeprefix('90-90-90, ')}; {reading}": {
                f"strategy {n}": _run(model, {**changes, **SETTINGS[setting][0], "strategy": n})
                for n in STRATEGIES
            }
            for reading, changes in READINGS.items()
            for setting in names[first : first + 2]
        }
        panels = [
            Panel(
                f"{name}: {label}",
                claims.over_time(YEARS, {k: run[output] for k, run in by_strategy.items()}),
            )
            for name, output in (("I", "untreated"), ("R", "R"))
            for label, by_strategy in runs.items()
        ]
        caption = f"The untreated (I) and resistant (R), at {names[first]} and {names[first + 1]}."
        charts.append(Chart(title, caption, panels, 4))
    return charts


def _check_peaks(model: Model) -> tuple[list[Claim], Chart]:
    """Return the claims and the chart of Figures 20 and 21, on how `chi` moves the peak."""
    runs = {f"chi {chi}": _run(model, {"chi": chi, "strategy": 1}) for chi in (0.46, 0.64)}
    untreated, resistant = (
        claims.over_time(YEARS, {k: run[name] for k, run in runs.items()})
        for name in ("untreated", "R")
    )
    heights, years = untreated.max().to_numpy(), untreated.idxmax().to_numpy()
    reading = "strategy 1; the paper names none"
    checks = [
        stated(
            "Figures 20-21: chi 0.64 against 0.46 lowers and delays the peak",
            "lower, later",
            f"{shown(heights[0])} in year {years[0]:g}; {shown(heights[1])} in year {years[1]:g}",
            heights[1] < heights[0] and years[1] > years[0],
            reading,
        ),
        claims.roughly(
            "Figures 20-21: the ratio of the peaks", 0.6, heights[1] / heights[0], reading
        ),
        claims.roughly("Figures 20-21: the weeks of the peaks", [35, 40], 52 * years, reading),
    ]
    panels = [Panel("Untreated", untreated), Panel("Resistant", resistant)]
    return checks, Chart("Figures 20 and 21", "The effect of chi under strategy 1.", panels)


def _compute_prccs(model: Model) -> pd.DataFrame:
    """Return the partial rank correlation coefficients (PRCCs), by ranges, strategy and output."""
    rows = []
    for table, ranges in RANGES.items():
        for strategy in STRATEGIES:
            fixed = {"strategy": strategy}
            study = sensitivity(model, ranges, fixed, methods="prcc", samples=SAMPLES)
            members = study.members[list(ranges)]
            # These few runs share the figures' compilation, where an ensemble would need its own.
            untreated = [
                _run(model, fixed | member, years=5).untreated.values[-1:]
                for member in members.to_dict("records")
            ]
            by_output = {
                "Rc": study.indices.set_index("parameter").value[list(ranges)],
                "I in year 5": prcc(members.to_numpy(), np.array(untreated)).value[:, 0],
            }
            for output, values in by_output.items():
                case = {"ranges": table, "output": output, **fixed}
                rows.append(case | dict(zip(ranges, values, strict=True)))
    return pd.DataFrame(rows)


def _prcc_claims(correlations: pd.DataFrame) -> list[Claim]:
    checks = []
    for (table, output), rows in correlations.groupby(["ranges", "output"], sort=False):
        reading = f"{table}'s ranges, and {output} as the output, which the paper does not time"
        values, case = rows[list(RANGES[table])], f"({table}; {output})"
        leading = [set(row.nlargest(2).index) == set(TABLE_6) for _, row in values.abs().iterrows()]
        ends = np.array([(values[name].min(), values[name].max()) for name in TABLE_6])
        computed = f"{claims.spanned(ends[0], 2)}; {claims.spanned(ends[1], 2)}"
        checks += [
            stated(
                f"Signs of the PRCCs of beta and kappa {case}",
                "positive; negative",
                computed,
                ends[0, 0] > 0 > ends[1, 1],
                reading,
            ),
            stated(
                f"beta and kappa matter most {case}",
                "in all 5 strategies",
                f"in {sum(leading)}",
                leading,
                reading,
            ),
            Claim(
                f"Table 6: sizes of their PRCCs {case}",
                "0.66 to 0.93; -0.95 to -0.79",
                computed,
                bool(np.abs(ends - list(TABLE_6.values())).max() <= 0.1),
                "each end within 0.1",
                reading,
            ),
        ]
    return checks


def _prcc_chart(correlations: pd.DataFrame) -> Chart:
    panels = [
        Panel(
            f"{output}, over {table}'s ranges",
            rows.set_index("strategy")[list(RANGES[table])].T.add_prefix("strategy "),
            bars=True,
        )
        for (table, output), rows in correlations.groupby(["ranges", "output"], sort=False)
    ]
    return Chart("Figures 3 and 10-19", "Partial rank correlation coefficients.", panels)
