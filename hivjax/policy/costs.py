"""Unit costs, and which scenarios are worth their cost."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hivjax.core.model import Model
from hivjax.core.services import ON_ART, SYMPTOMATIC_HIV, UNTREATED_AIDS
from hivjax.errors import InputError
from hivjax.policy.plans import is_file
from hivjax.tomlfile import as_number, as_text, known_keys, located, read_toml

EFFECTS = ("infection", "life_year", "daly")
DISCOUNT = 0.03
EXAMPLES: dict[str, dict[str, Any]] = {
    "us-example": {
        "currency": "2019 US$",
        "note": "These costs are an example for the United States, from Sharma and Plambeck: "
        "$26,000 a year of ART (taken here to include viral suppression), $18,000 a year of PrEP, "
        "and $433,000 for an infection averted. They say nothing about any other country.",
        "unit_costs": {"art": 26_000, "prep": 18_000, "suppression": 0},
        "willingness_to_pay": {"infection": 433_000},
    }
}
_PEOPLE_PER_UNIT = {"people": 1.0, "thousands of people": 1e3, "millions of people": 1e6}
_KEYS = (
    "currency",
    "note",
    "discount",
    "people_per_unit",
    "unit_costs",
    "willingness_to_pay",
    "disability",
)
_COMMON_SERVICES = {
    "art",
    "suppression",
    "regimen",
    "retention",
    "prep",
    "pep",
    "condoms",
    "behaviour",
    "circumcision",
}
_PRICES = 101  # points on an acceptability curve


@dataclass(frozen=True)
class Costs:
    """What a year of each service costs for one person, and what an effect is worth."""

    currency: str
    note: str
    discount: float
    people_per_unit: float
    unit_costs: Mapping[str, float]
    willingness_to_pay: Mapping[str, float]
    disability: Mapping[str, float] = field(default_factory=dict)  # by compartment
    uncharged: tuple[str, ...] = ()  # services with a price, whose users the model does not count
    warnings: tuple[str, ...] = ()  # about settings that have no effect

    def present_value(self, running_total: np.ndarray) -> np.ndarray:
        """What accrues after the first of the yearly totals, in people, discounted at mid-year."""
        yearly = np.diff(running_total, axis=-1)
        weights = (1 + self.discount) ** -(np.arange(yearly.shape[-1]) + 0.5)
        return self.people_per_unit * (yearly @ weights)


def read_costs(given: Any, model: Model, is_scaled: bool = False) -> Costs:
    """Costs from a TOML file, a dict of the same form, or an example's name."""
    where: Any = "Costs"
    if isinstance(given, str) and given.lower() in EXAMPLES:
        given = EXAMPLES[given.lower()]
    elif is_file(given):
        where, given = given, read_toml(given)
    elif not isinstance(given, Mapping):
        raise InputError(f"Costs are a .toml file or {' or '.join(EXAMPLES)}, not {given!r}.")
    with located(where):
        table = known_keys(given, _KEYS)
        if not table.get("unit_costs"):
            raise InputError("It needs [unit_costs], with a line such as art = 250.")
        # One file may serve several models, so it may price common services that this one lacks.
        services = {v.name for v in model.levers if v.pool}
        prices = known_keys(table["unit_costs"], sorted(services | _COMMON_SERVICES), "service")
        uncharged = tuple(name for name in prices if name not in services)
        people, warnings = people_per_unit(table, model, is_scaled)
        warnings += [
            f"The price of {name} is not charged, because {model.name} does not count who gets "
            f"it. For that, a model needs a lever called {name}, with `pool` and `reached`."
            for name in uncharged
            if prices[name]
        ]
        worth = known_keys(table.get("willingness_to_pay", {}), EFFECTS, "effect")
        weights = known_keys(table.get("disability", {}), model.shapes, "compartment")
        return Costs(
            as_text(table.get("currency", "currency units"), "currency"),
            as_text(table["note"], "note") if "note" in table else "",
            as_number(table.get("discount", DISCOUNT), "discount (a share, such as 0.03)", 0, 0.5),
            people,
            {name: as_number(v, f"The cost of {name}", 0) for name, v in prices.items()},
            {name: as_number(v, f"The worth of one {name}", 0) for name, v in worth.items()},
            {name: as_number(v, f"The weight of {name}", 0, 1) for name, v in weights.items()},
            uncharged,
            tuple(warnings),
        )


def disability_note(model: Model, costs: Costs | None) -> str:
    overrides = costs.disability if costs else {}
    text = "A DALY is a year lost to death from HIV before the run ends"
    if not overrides and not model.services.disability:
        return f"{text}. {model.name} has no disability weights: give some in a file of costs."
    text += ", or years lived with it times a disability weight."
    if model.services.disability:
        text += (
            " The weights are those of the Global Burden of Disease Study 2021: symptomatic HIV "
            f"{SYMPTOMATIC_HIV}, untreated AIDS {UNTREATED_AIDS}, on ART {ON_ART}. Early HIV takes "
            "the weight on ART, so that starting early does not count as a harm."
        )
    listed = ", ".join(f"{name} {weight:g}" for name, weight in overrides.items())
    return text + f" Your own come first: {listed}." * bool(listed)


def people_per_unit(
    table: Mapping[str, Any], model: Model, is_scaled: bool
) -> tuple[float, list[str]]:
    """The people in one unit of the results, and a warning if the table's own value is not used."""
    if is_scaled:
        unused = "people_per_unit is not used: the fit already counts the region's people."
        return 1.0, [unused] if "people_per_unit" in table else []
    people = table.get("people_per_unit", _PEOPLE_PER_UNIT.get(model.unit))
    if people is None:
        raise InputError(
            f"{model.name} counts in {model.unit}. Say how many people that is, with "
            "people_per_unit = NUMBER."
        )
    return positive(people, "people_per_unit"), []


def positive(value: Any, what: str) -> float:
    if (number := as_number(value, what)) <= 0:
        raise InputError(f"{what} must be above 0, not {value}.")
    return number


def cost_effectiveness(names: list[str], cost: np.ndarray, gain: np.ndarray) -> pd.DataFrame:
    """A row a scenario, from costs and effects against the baseline, by scenario and draw."""
    paid, gained = cost.mean(axis=1), gain.mean(axis=1)
    icers, rows = frontier(paid, gained), []
    for n, name in enumerate(names):
        # One other option is no dearer and no worse; or else only a mix of two is.
        rivals = (paid <= paid[n]) & (gained >= gained[n])
        # Its equal, such as a target that is already met, counts only from the frontier.
        rivals &= (paid < paid[n]) | (gained > gained[n]) | np.isin(range(len(names)), [*icers])
        dominance = "" if n in icers else "strict" if rivals.any() else "extended"
        # A ratio means something only where there is a gain to pay for.
        gains = gain[n] > 0
        ratios = np.where(gains, cost[n] / np.where(gains, gain[n], 1.0), np.inf)
        ratio = cost[n].mean() / gain[n].mean() if gain[n].mean() > 0 else math.nan
        ends = np.quantile(ratios, (0.025, 0.975), method="nearest")
        rows.append(
            (
                name,
                *_mean_and_interval(cost[n]),
                *_mean_and_interval(gain[n]),
                ratio,
                *(ends if gain[n].mean() > 0 else (math.nan, math.nan)),
                n in icers,
                icers.get(n, math.nan),
                dominance,
            )
        )
    spread = [
        f"{q}{end}" for q in ("cost", "gain", "cost_per_gain") for end in ("", "_lower", "_upper")
    ]
    return pd.DataFrame(rows, columns=["scenario", *spread, "on_frontier", "icer", "dominance"])


def frontier(cost: np.ndarray, gain: np.ndarray) -> dict[int, float]:
    """The options that are best at some price, cheapest first, each with its ICER."""
    current = int(np.lexsort((-gain, cost))[0])
    icers = {current: math.nan}
    while (better := np.flatnonzero(gain > gain[current])).size:
        ratios = (cost[better] - cost[current]) / (gain[better] - gain[current])
        best = np.lexsort((-gain[better], ratios))[0]
        current = int(better[best])
        icers[current] = float(ratios[best])
    return icers


def acceptability(
    names: list[str], cost: np.ndarray, gain: np.ndarray, threshold: float | None
) -> pd.DataFrame:
    """At each willingness to pay, the share of draws in which a scenario's net benefit is best."""
    icers = frontier(cost.mean(axis=1), gain.mean(axis=1)).values()
    marks = [price for price in (*icers, threshold) if price and price > 0] or [1.0]
    prices = np.geomspace(min(marks) / 10, max(marks) * 10, _PRICES)
    prices = np.unique([*prices, *([] if threshold is None else [threshold])])
    rows = []
    for price in prices:
        wins = np.bincount(np.argmax(price * gain - cost, axis=0), minlength=len(names))
        rows += [(price, name, n / cost.shape[1]) for name, n in zip(names, wins, strict=True)]
    return pd.DataFrame(rows, columns=["willingness_to_pay", "scenario", "chance_best"])


def _mean_and_interval(values: np.ndarray) -> tuple[float, ...]:
    return values.mean(), *np.quantile(values, (0.025, 0.975))
