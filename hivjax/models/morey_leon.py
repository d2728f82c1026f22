"""Morey-León et al.: three lines of treatment, and resistance to each, over `m` stages.

The equations are the paper's with its misprints corrected; docs/models.md lists them.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np

from hivjax.core.checks import check_whole_number
from hivjax.core.flows import Flow, progression
from hivjax.core.model import Compartment, Model, Parameter, Preset, Values

MAX_STAGES = 10_000
CLASSES = {
    "I": "infected, untreated",
    "T1": "on first-line treatment",
    "R1": "resistant to the first line",
    "T2": "on second-line treatment",
    "R2": "resistant to the second line",
    "T3": "on third-line treatment",
    "R3": "resistant to the third line",
}

# The weeks of an infection during which each strategy lets people start a line of treatment.
WEEKS = 1032
STRATEGIES = {1: (0, 48), 2: (48, 72), 3: (72, WEEKS), 4: (48, WEEKS), 5: (0, WEEKS)}

SHARED = (
    Parameter("alpha", 0.028848, "per year", "one over the mean time to AIDS"),
    Parameter("beta", 0.54, "per year", "transmission from the untreated"),
    Parameter("kappa", 0.6, "fraction", "transmission that treatment prevents", upper=1),
    Parameter("mu", 0.00504, "per year", "births, and death from other causes"),
    Parameter("chi", 0.55, "per year", "the untreated start treatment", control=True),
    Parameter("rho", 0.026, "per year", "resistance to the first line"),
)
PARAMETERS = (
    *SHARED,
    Parameter("beta_r", 0.026, "per year", "transmission from the resistant"),
    Parameter("sigma", 0.55, "per year", "switch to the second line (our value)", control=True),
    Parameter("xi", 0.026, "per year", "resistance to the second line"),
    Parameter("theta", 0.55, "per year", "switch to the third line (our value)", control=True),
    Parameter("nu", 0.026, "per year", "resistance to the third line"),
    Parameter("delta", 0.0, "per year", "death from AIDS (our value)"),
)

INITIAL = {"S": 99_900.0, "I": 100.0}  # ours
_FAST_STARTS = dict.fromkeys(("chi", "sigma", "theta"), 0.9)
PRESETS = {
    "90-90-90": Preset({"beta": 0.25, "kappa": 0.9, **_FAST_STARTS}),
    # Our reading of the paper's runs: its monthly alpha, used beside yearly rates.
    "slow": Preset({"alpha": 0.002404, **_FAST_STARTS}),
}


def eligible(m: int, strategy: int) -> np.ndarray:
    """Return the share of each stage in which treatment may start. It is 0 or 1 when `m` is 43."""
    first, last = (week * m / WEEKS for week in STRATEGIES[strategy])
    return np.diff(np.clip(np.arange(m + 1), first, last))


def totals(y: Values, p: Values) -> dict[str, Any]:
    """Return the numbers untreated, on treatment and resistant, summed over stages and lines."""
    return {
        "untreated": jnp.sum(y.I),
        "T": jnp.sum(y.T1 + y.T2 + y.T3),
        "R": jnp.sum(y.R1 + y.R2 + y.R3),
    }


def everyone_susceptible(y: Values, p: Values) -> dict[str, Any]:
    return {"S": y.total}


def build(*, m: int = 43, strategy: int = 5) -> Model:
    check_whole_number("m", m, 1, MAX_STAGES)
    check_whole_number("strategy", strategy, 1, len(STRATEGIES))
    return _build_full(m, f"strategy {strategy}", lambda p: eligible(m, strategy))


def build_any_strategy(m: int = 43) -> Model:
    """Build the model with the strategy as a parameter, so that all five share one compilation."""
    table = np.array([eligible(m, strategy) for strategy in STRATEGIES])
    model = _build_full(m, "any strategy", lambda p: (np.arange(1, 6) == p.strategy) @ table)
    choice = Parameter("strategy", 5, "number", "when treatment may start", lower=1, upper=5)
    return replace(model, parameters=(*PARAMETERS, choice))


def _build_full(m: int, label: str, eligibility: Callable[[Values], Any]) -> Model:
    """Build the model with three treatment lines. `eligibility(p)` is a result of `eligible`."""

    def flows(y: Values, p: Values) -> list[Flow]:
        on = eligibility(p)
        untreated, treated, resistant = totals(y, p).values()
        force = (p.beta * (untreated + (1 - p.kappa) * treated) + p.beta_r * resistant) / y.total
        onward = (p.chi * on, p.rho, p.sigma * on, p.xi, p.theta * on, p.nu)
        steps = zip(pairwise(CLASSES), onward, strict=True)
        return [
            Flow(None, "S", p.mu * y.total),
            Flow("S", ("I", 0), force * y.S, infection=True),
            *(Flow(source, target, rate * y[source]) for (source, target), rate in steps),
            *(flow for name in CLASSES for flow in progression(name, "A", m * p.alpha * y[name])),
            Flow("A", None, p.delta * y.A, hiv_death=True),
            *(Flow(name, None, p.mu * y[name]) for name in ("S", *CLASSES, "A")),
        ]

    return Model(
        name="morey_leon",
        description=f"Morey-León et al.: three treatment lines, {m} stages, {label}",
        compartments=(
            Compartment("S", "susceptible"),
            *(Compartment(*named, infected=True, stages=int(m)) for named in CLASSES.items()),
            Compartment("A", "AIDS, not transmitting", infected=True),
        ),
        parameters=PARAMETERS,
        flows=flows,
        initial=INITIAL,
        presets=PRESETS,
        outputs=totals,
        infection_free=everyone_susceptible,
    )


def build_reduced(*, m: int = 1) -> Model:
    """Build the paper's reduced model, which has one stage and one treatment line.

    In the paper, people leave each class at the rate `m * alpha`. Only `m = 1` keeps the mean time
    to AIDS.
    """
    check_whole_number("m", m, 1, MAX_STAGES)

    def flows(y: Values, p: Values) -> list[Flow]:
        force = p.beta * (y.I + (1 - p.kappa) * y.T) / y.total
        return [
            Flow(None, "S", p.mu * y.total),
            Flow("S", "I", force * y.S, infection=True),
            Flow("I", "T", p.chi * y.I),
            Flow("T", "R", p.rho * y.T),
            *(Flow(name, "A", m * p.alpha * y[name]) for name in "ITR"),
            *(Flow(name, None, p.mu * y[name]) for name in "SITRA"),
        ]

    return Model(
        name="morey_leon_reduced",
        description="Morey-León et al.: one stage and one treatment line",
        compartments=(
            Compartment("S", "susceptible"),
            Compartment("I", "infected, untreated", infected=True),
            Compartment("T", "on treatment", infected=True),
            Compartment("R", "resistant, not transmitting", infected=True),
            Compartment("A", "AIDS, not transmitting", infected=True),
        ),
        parameters=SHARED,
        flows=flows,
        initial=INITIAL,
        infection_free=everyone_susceptible,
    )
