"""What each intervention does in each built-in model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from hivjax.core.flows import total
from hivjax.core.model import Lever, Model, Values
from hivjax.models import lever_kinds as kinds
from hivjax.models.lever_kinds import QUICK, TINY, at_least, only_if, scaled, tracking

_SCALE_UP_LAG = 0.125  # years: a programme with a target follows it closely
_SHARE_ON_ART = (
    "ART stays a fixed share of people with HIV, so each infection averted also removes part of a "
    "place on ART. That overstates early savings, and understates deaths averted."
)
_BEFORE_AIDS = "The model treats nobody with AIDS, so coverage is among those without it."


def with_levers(model: Model) -> Model:
    """A built-in model with its levers."""
    return replace(model, levers=tuple(_DECLARED[model.name](model)))


def _staged_art(model: Model) -> list[Lever]:
    treated, on_prep = ("art", "art_50"), ("prep_uptake", "prep_dropout")
    coverage = kinds.share(treated, model.infected)

    def diluting(y: Values, p: Values) -> Any:
        return p.ageing + p.mu + p.growth

    def speed(y: Values, p: Values, factor: Any) -> dict[str, Any]:
        odds_scaled = p.art_coverage * factor / (1 + p.art_coverage * (factor - 1) + TINY)
        return {"art_coverage": odds_scaled}

    def scale_up(y: Values, p: Values, target: Any) -> dict[str, Any]:
        now, lag = coverage(y, p), jnp.minimum(p.art_lag, _SCALE_UP_LAG)
        more = (target > 0) & ((target - now) / lag > (p.art_coverage - now) / p.art_lag)
        return only_if(more, p, {"art_coverage": target, "art_lag": lag})

    def cut(y: Values, p: Values, lost: Any) -> dict[str, Any]:
        # A lower target alone would only stop new starts. Those above it must lose their drugs.
        target, lag = (1 - lost) * p.art_coverage, jnp.minimum(p.art_lag, 1 / QUICK)
        unfunded = jnp.maximum(1 - target / (coverage(y, p) + 1e-12), 0.0)
        art = {
            "art_coverage": target,
            "art_lag": lag,
            "art_dropout": p.art_dropout + unfunded / lag,
        }
        return only_if(lost > 0, p, art) | kinds.cut(p, on_prep, lost, diluting(y, p))

    prep = kinds.prep(on_prep, ("prep", "prep_50"), ("S", "S_50"), diluting)
    preventing = [prep, *kinds.prevention("beta")]
    return [
        kinds.regimen(("art_infectivity", "art_dropout", "art_mortality"), treated),
        kinds.art_speed(
            speed,
            "The model follows ART coverage, not a waiting time, so the odds of being on ART are "
            "multiplied by this factor, as they would be in a steady epidemic.",
        ),
        *kinds.art(scale_up, treated, model.infected, "The sickest people start first."),
        kinds.suppressed_infectivity("art_infectivity", treated),
        *(replace(v, assumes=f"{v.assumes} {_SHARE_ON_ART}".strip()) for v in preventing),
        kinds.funding_cut(
            cut,
            "That share of the people on ART or PrEP stop within about three months, and those on "
            "ART return to late chronic infection. Drug resistance and other prevention are not "
            "affected.",
        ),
    ]


def _sharma_plambeck(model: Model) -> list[Lever]:
    on_art, on_prep = ("tau_a", "phi_a"), ("tau_p", "phi_p")

    def diluting(y: Values, p: Values) -> Any:
        return (p.beta * y.total + p.B) / (y.S + y.P + TINY)

    def cut(y: Values, p: Values, lost: Any) -> dict[str, Any]:
        return kinds.cut(p, on_art, lost, p.mu_a) | kinds.cut(p, on_prep, lost, diluting(y, p))

    return [
        kinds.regimen(("phi_a", "eps_a"), ["A"]),
        kinds.art_speed(lambda y, p, factor: scaled(p, ["tau_a"], factor)),
        *kinds.art(
            tracking(model, ["A"], ["I", "A"], at_least(QUICK, "tau_a")), ["A"], ["I", "A"], ""
        ),
        kinds.suppressed_infectivity("eps_a", ["A"]),
        kinds.prep(on_prep, ["P"], ["S"], diluting),
        *kinds.prevention("lam"),
        kinds.funding_cut(
            cut, "ART and PrEP fall within about three months to that share below their balance."
        ),
    ]


def _sinha_klahn(model: Model) -> list[Lever]:
    treated, among = ("I_T", "C"), ("L", "I_N", "I_T", "C", "F")

    def speed(y: Values, p: Values, factor: Any) -> dict[str, Any]:
        leaving = p.gamma + p.xi
        weight = leaving / (factor * p.gamma + p.xi + TINY)
        return {"gamma": factor * p.gamma * weight, "xi": p.xi * weight, "tau": factor * p.tau}

    def treat_all(p: Values) -> dict[str, Any]:
        return {"gamma": p.gamma + p.xi, "xi": 0.0, **at_least(QUICK, "tau")(p)}

    def pep(y: Values, p: Values, amount: Any) -> dict[str, Any]:
        more = (p.psi + p.chi + p.mu) * amount / jnp.maximum(1 - amount, 0.02)
        return {"psi": p.psi + more}

    def missing_pep(y: Values, p: Values) -> Any:
        exposures = total(flow for flow in model.flows(y, p) if flow.infection)
        return exposures * (p.chi + p.mu) / (p.psi + p.chi + p.mu + TINY)

    def cut(y: Values, p: Values, lost: Any) -> dict[str, Any]:
        # Rebounds that hold the suppressed that share down, given how fast people return.
        returning = p.alpha * p.tau / (p.alpha + p.tau + p.rho + TINY)
        rebound = jnp.minimum(returning * lost / (1 - lost + TINY), QUICK)
        kept = scaled(p, ("psi", "gamma"), 1 - lost)
        # Beyond the fastest rebound, fewer must return instead.
        kept["tau"] = p.tau * jnp.minimum(1.0, QUICK * (1 - lost) / (returning * lost + TINY))
        return kept | {"xi": p.xi + lost * p.gamma, "theta": p.theta + rebound}

    return [
        kinds.regimen(("rho", "theta"), treated),
        kinds.art_speed(
            speed, "It multiplies the odds of being treated when latency ends, and the restarts."
        ),
        *kinds.art(tracking(model, treated, among, treat_all), treated, among, _BEFORE_AIDS),
        kinds.suppression(
            tracking(model, ["C"], treated, at_least(3 * QUICK, "alpha")),
            kinds.share(["C"], treated), treated, "Treatment suppresses the virus sooner.",
        ),
        Lever(
            "pep", "share of the exposures now missed that get PEP", pep, pool=missing_pep,
            assumes="This model counts each exposure as a new infection, even one that PEP then "
            "clears, so judge PEP by deaths and by Rc.",
        ),
        *kinds.prevention("beta_IN", "beta_IT", "beta_F", "beta_A"),
        kinds.funding_cut(
            cut, "PEP and starts of ART fall by that share, and so, roughly, does suppression."
        ),
    ]  # fmt: skip


def _ale(model: Model) -> list[Lever]:
    treated, among = ("I2", "I3"), ("I1", "I2", "I3")
    scale_up = tracking(model, treated, among, at_least(QUICK, "tau"))
    return [
        kinds.regimen(["d"], treated),
        kinds.art_speed(lambda y, p, factor: scaled(p, ["tau"], factor)),
        *kinds.art(scale_up, treated, among, _BEFORE_AIDS),
        kinds.suppressed_infectivity("eta", ["I3"]),
        kinds.condoms(
            lambda y, p, amount: {"c": p.c + amount * (1 - p.c)}, "Their efficacy is eps."
        ),
        kinds.behaviour("beta"),
        kinds.funding_cut(
            lambda y, p, lost: {"tau": (1 - lost) * p.tau, "eta": p.eta + lost * (1 - p.eta)},
            _NOBODY_LEAVES,
        ),
    ]


_NOBODY_LEAVES = (
    "Nobody can leave treatment in this model. Starts fall by that share, and that share of the "
    "treated become fully infectious, but they keep their survival and still count as on ART."
)


def _morey_leon(model: Model) -> list[Lever]:
    def present(*names: str) -> list[str]:
        return [name for name in names if any(p.name == name for p in model.parameters)]

    among = [name for name in model.infected if name != "A"]
    treated, starts = [name for name in among if name != "I"], present("chi", "sigma", "theta")
    responding = [name for name in treated if name.startswith("T")]
    scale_up = tracking(model, treated, among, at_least(QUICK, "chi"))
    return [
        kinds.regimen(present("rho", "xi", "nu"), treated),
        kinds.art_speed(lambda y, p, factor: scaled(p, starts, factor)),
        *kinds.art(scale_up, treated, among, f"{_BEFORE_AIDS} The resistant count as on ART."),
        kinds.suppression(
            lambda y, p, target: {"kappa": jnp.maximum(p.kappa, target)},
            lambda y, p: p.kappa, responding, "The target is kappa, as in the paper.",
        ),
        *kinds.prevention(*present("beta", "beta_r")),
        kinds.funding_cut(
            lambda y, p, lost: scaled(p, [*starts, "kappa"], 1 - lost), _NOBODY_LEAVES
        ),
    ]  # fmt: skip


def _maruthi_tripathi(model: Model) -> list[Lever]:
    return kinds.prevention("beta")


def _maruthi_tripathi_capacity(model: Model) -> list[Lever]:
    among = ("I2", "T")
    scale_up = tracking(model, ["T"], among, at_least(QUICK, "tau"))
    return [
        kinds.regimen(["eta_T"], ["T"]),
        kinds.art_speed(lambda y, p, factor: scaled(p, ["tau"], factor)),
        *kinds.art(scale_up, ["T"], among, "Coverage is among I2 and T, and K still limits it."),
        *kinds.prevention("beta"),
    ]


_DECLARED: dict[str, Callable[[Model], list[Lever]]] = {
    "staged_art": _staged_art,
    "sharma_plambeck": _sharma_plambeck,
    "sinha_klahn": _sinha_klahn,
    "ale": _ale,
    "morey_leon": _morey_leon,
    "morey_leon_reduced": _morey_leon,
    "maruthi_tripathi": _maruthi_tripathi,
    "maruthi_tripathi_capacity": _maruthi_tripathi_capacity,
}
