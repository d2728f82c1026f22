"""How `staged_art` is fitted to a country. docs/inference.md has the source of each prior."""

from collections.abc import Mapping
from math import inf
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hivjax.core.calibration import COUNTS, Calibration, OfRegion
from hivjax.core.model import Parameter, Values
from hivjax.models.staged_art import INFECTED

# The r-logistic curve of UNAIDS's EPP model, with its priors (Eaton et al. 2019).
TRANSMISSION = {
    Parameter("beta_start", 0.35, "per year", "transmission at first, per year"): 0.5,
    Parameter("beta_end", 0.09, "per year", "transmission after its fall, per year"): 0.3,
    Parameter("fall_rate", 0.2, "per year", "speed of the fall in transmission, per year"): 0.5,
    Parameter("fall_year", 1993.0, "year", "middle of the fall in transmission", lower=-inf): 5.0,
}
ERA = {
    Parameter("era_year", 2013.0, "year", "middle of the move to today's ART", lower=-inf): 3.0,
    Parameter("child_survivors", 0.1, "ratio", "prevalence at 15, against adults' at birth"): 0.6,
    Parameter("ageing_rise", 0.2, "per year", "rise in turning 50 with each year on ART"): 0.6,
}
_ERA_RATE = 0.4  # per year: most of the move takes a decade
_COHORT_YEARS = 15.0  # about the time from starting ART to turning 50
_LEAVING_15_49 = 0.025  # per year, by ageing or death: youths replace them
NATURAL_HISTORY = {
    "chronic_years": 0.18,
    "aids_years": 0.3,
    "acute_infectivity": 0.2,
    "aids_infectivity": 0.2,
    "art_infectivity": 0.35,
    "art_mortality": 0.5,
    "art_early": 0.55,
    "activity_50": 0.5,
    "ageing": 0.3,
}
ART_ERA: dict[str, float | tuple[float, float]] = {
    "art_early": (0.08, 0.55),
    "activity_50": (0.07, 0.5),
    "ageing": (0.007, 0.035),
    "entry_late": (0.18, 0.6),
    "progression_50": (1.0, 2.2),
    "art_dropout": (0.03, 0.18),
    "art_mortality_later": 0.5,
    "art_infectivity_later": (0.15, 0.85),
    "art_early_later": 0.7,
    "mu": 0.5,
    "mu_50": 0.3,
}
SHARED = ("chronic_years", "aids_years", "acute_infectivity", "aids_infectivity")
# Hidden contacts vary with a coefficient of up to about 2, as when a tenth of adults have 70% of
# all contacts. That multiplies R0 by 5.
UNEVEN_RISK = 1.0
OBSERVED = {
    "15-49": {name: f"{name}_15_49" for name in COUNTS},
    "15+": {"on_art": "on_art"},
}


def art_target(p: Values, region: Values) -> Float[Array, " year"]:
    """Return the yearly ART target, which leads the data by as much as coverage lags its target."""
    coverage = region.art_coverage
    return coverage + jnp.minimum(p.art_lag, 1.0) * jnp.diff(coverage, append=coverage[-1])


def art_target_met(p: Values, region: Values) -> Float[Array, " year"]:
    """Return the yearly ART target like `art_target`, but by central differences and in [0, 1].

    Central differences give the right lead where the growth of coverage changes.
    """
    coverage = region.art_coverage
    return jnp.clip(coverage + jnp.minimum(p.art_lag, 1.0) * jnp.gradient(coverage), 0.0, 1.0)


def hiv_at_15(p: Values, region: Values) -> Float[Array, " year"]:
    """Return the number of children with HIV who turn 15 in each year.

    They were born to untreated mothers 15 years earlier. ART since then has kept more of them
    alive.
    """

    def delay(yearly: Float[Array, " year"], years: int) -> Float[Array, " year"]:
        return jnp.concatenate([jnp.zeros(years), yearly])[: len(yearly)]

    born = delay(region.prevalence * (1 - region.art_coverage) ** 2, 15)
    youths = region.population_15_49 * jnp.maximum(region.growth_15_49 + _LEAVING_15_49, 0.0)
    return p.child_survivors * born * youths * (1 + 2 * delay(region.art_coverage, 7))


def ageing_art(p: Values, region: Values) -> Float[Array, " year"]:
    """Return, for each year, the rate of turning 50 on ART relative to the rate off it.

    People whom ART keeps alive grow older, so the ratio rises over the years and then levels off.
    """
    years_on_art = jnp.cumsum(region.art_coverage)
    return 1 + p.ageing_rise * _COHORT_YEARS * jnp.tanh(years_on_art / _COHORT_YEARS)


def first_state(start: Mapping[str, Any], p: Values, region: Values) -> dict[str, Any]:
    """Return the initial state `start`, rescaled to the region's population and first cases."""
    young, old = region.population_15_49[0], region.population_50[0]
    sizes = {
        "old": old,
        "cases": p.seed_prevalence * young,
        "young": (1 - p.seed_prevalence) * young,
    }
    kinds = {name: "cases" if name.startswith(INFECTED) else "young" for name in start}
    kinds |= {name: "old" for name in start if name.endswith("_50")}
    totals = {kind: sum(start[n].sum() for n in start if kinds[n] == kind) for kind in sizes}
    return {name: start[name] / totals[kinds[name]] * sizes[kinds[name]] for name in start}


def early_growth(p: Values, region: Values) -> jax.Array:
    """Return each year's growth rate of a small epidemic, from the Euler-Lotka equation."""
    late = getattr(p, "entry_late", 0.0)
    shares = [late**n / (1 + late + late**2 + late**3) for n in range(4)]
    stage = p.chronic_years / (3 * shares[0] + 2 * shares[1] + shares[2])
    acute, aids = p.acute_infectivity * p.acute_years, p.aids_infectivity * p.aids_years
    scale = (p.acute_years + p.chronic_years + p.aids_years) / (acute + p.chronic_years + aids)

    def residual(rate: jax.Array) -> jax.Array:
        a, c, d = (1 / (1 + rate * length) for length in (p.acute_years, stage, p.aids_years))
        reaching, contacts = 0.0, acute
        for share in shares[:3]:
            reaching = (reaching + share) * c
            contacts += stage * reaching
        return 1 / (scale * a * (contacts + aids * (reaching + shares[3]) * d)) - beta

    older = p.activity_50 * region.population_50 / region.population_15_49
    beta = p.beta * (1 + p.activity_50 * older) / (1 + older)

    def newton(_: int, last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, derivative = jax.lax.stop_gradient(
            jax.jvp(residual, last[:1], (jnp.ones_like(beta),))
        )
        return last[0] - value / derivative, derivative

    # One differentiable Newton step from the root gives the root's derivative, and is far less to
    # compile than differentiating the loop.
    rate, derivative = jax.lax.fori_loop(0, 5, newton, (jax.lax.stop_gradient(beta),) * 2)
    rate -= residual(rate) / derivative
    return rate - (p.ageing + p.mu + 0.02)


def calibration(*, art_era: bool) -> Calibration:
    """Return the calibration of `staged_art`. Without `art_era`, it is the one of format 1."""
    extra_priors = TRANSMISSION | ERA if art_era else TRANSMISSION
    driven: dict[str, OfRegion] = {
        "art_coverage": art_target_met if art_era else art_target,
        "growth": lambda p, region: region.growth_15_49,
        "growth_50": lambda p, region: region.growth_50,
    }
    era_driven: dict[str, OfRegion] = {
        "art_era": lambda p, region: jax.nn.sigmoid(_ERA_RATE * (region.year - p.era_year)),
        "hiv_at_15": hiv_at_15,
        "ageing_art": ageing_art,
    }
    errors = {"prevalence": 0.03, "deaths": 0.05, "incidence": 0.05, "deaths_on_art": 0.0}
    errors |= {"bounds": 0.1, "drift": 0.03}
    return Calibration(
        parameters=tuple(extra_priors),
        priors={p.name: scale for p, scale in extra_priors.items()}
        | (NATURAL_HISTORY | ART_ERA if art_era else NATURAL_HISTORY),
        fixed={"art_return": 1.0} if art_era else {},
        shared=(*SHARED, "entry_late", "progression_50") if art_era else SHARED,
        varying=["beta"],
        driven=driven | era_driven if art_era else driven,
        seed=first_state,
        start=1975,
        observed=OBSERVED,
        yearly_flows=art_era,
        errors=errors if art_era else {},
        early_growth=early_growth,
        steps_per_year=2 if art_era else 3,
        uneven_risk=UNEVEN_RISK if art_era else 0.0,
    )
