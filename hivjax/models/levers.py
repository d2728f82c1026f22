"""The levers (interventions) and disability weights of each built-in model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from hivjax.core.flows import total
from hivjax.core.model import Lever, Model, Values
from hivjax.core.services import ON_ART, SYMPTOMATIC_HIV, UNTREATED_AIDS, Services
from hivjax.models import lever_kinds as kinds
from hivjax.models.lever_kinds import QUICK, TINY, at_least, scaled, tracking
from hivjax.models.staged_levers import with_services

_BEFORE_AIDS = "The model treats nobody with AIDS, so coverage is among those without it."


def with_levers(model: Model) -> Model:
    """Return a copy of a built-in model with its levers and its disability weights."""
    if model.name == "staged_art":
        return with_services(model)
    levers, states = _LEVERS_AND_WEIGHTS[model.name]
    weighted_states = zip((ON_ART, SYMPTOMATIC_HIV, UNTREATED_AIDS), states, strict=True)
    weights = {name: weight for weight, names in weighted_states for name in names.split()}
    disability = {name: weights[name] for name in model.infected if name in weights}
    return replace(model, levers=tuple(levers(model)), services=Services(disability=disability))


def _sharma_plambeck(model: Model) -> list[Lever]:
    def prep(y: Values, p: Values, target: Any) -> dict[str, Any]:
        return {"tau_p": p.tau_p + kinds.more_prep(model, ["P"], ["S"], y, p, target)}

    scale_up = tracking(model, ["A"], ["I", "A"], at_least(QUICK, "tau_a"))
    return [
        kinds.regimen(("phi_a", "eps_a"), ["A"]),
        kinds.art_speed(lambda y, p, factor: scaled(p, ["tau_a"], factor)),
        *kinds.art(scale_up, ["A"], ["I", "A"], ""),
        kinds.suppressing("eps_a", ["A"]),
        kinds.prep(prep, ["P"], ["S"]),
        *kinds.prevention("lam"),
        kinds.rationing(
            {("I", "A"): ("tau_a", "phi_a"), ("S", "P"): ("tau_p", "phi_p")},
            "That share of the places on ART and PrEP close, and later reopen, within about three "
            "months.",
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
        # The rate of viral rebound that lowers the number suppressed by the share `lost`, given
        # how fast people return to suppression.
        returning = p.alpha * p.tau / (p.alpha + p.tau + p.rho + TINY)
        rebound = jnp.minimum(returning * lost / (1 - lost + TINY), QUICK)
        kept = scaled(p, ("psi", "gamma"), 1 - lost)
        # Once the rebound rate reaches its cap, restarts of treatment must fall instead.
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
            kinds.share(["C"], treated),
            treated,
            "Treatment suppresses the virus sooner.",
        ),
        Lever(
            "pep",
            "share of the exposures now missed that get PEP",
            pep,
            pool=missing_pep,
            assumes="This model counts each exposure as a new infection, even one that PEP then "
            "clears, so judge PEP by deaths and by Rc.",
        ),
        *kinds.prevention("beta_IN", "beta_IT", "beta_F", "beta_A"),
        kinds.funding_cut(
            cut, "PEP and starts of ART fall by that share, and so, roughly, does suppression."
        ),
    ]


def _ale(model: Model) -> list[Lever]:
    treated, among = ("I2", "I3"), ("I1", "I2", "I3")
    scale_up = tracking(model, treated, among, at_least(QUICK, "tau"))
    return [
        kinds.regimen(["d"], treated),
        kinds.art_speed(lambda y, p, factor: scaled(p, ["tau"], factor)),
        *kinds.art(scale_up, treated, among, _BEFORE_AIDS),
        kinds.suppressing("eta", ["I3"]),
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
    def existing(*names: str) -> list[str]:
        return [name for name in names if any(p.name == name for p in model.parameters)]

    among = [name for name in model.infected if name != "A"]
    treated, starts = [name for name in among if name != "I"], existing("chi", "sigma", "theta")
    responding = [name for name in treated if name.startswith("T")]
    scale_up = tracking(model, treated, among, at_least(QUICK, "chi"))
    return [
        kinds.regimen(existing("rho", "xi", "nu"), treated),
        kinds.art_speed(lambda y, p, factor: scaled(p, starts, factor)),
        *kinds.art(scale_up, treated, among, f"{_BEFORE_AIDS} The resistant count as on ART."),
        kinds.suppression(
            lambda y, p, target: {"kappa": jnp.maximum(p.kappa, target)},
            lambda y, p: p.kappa,
            responding,
            "The target is kappa, as in the paper.",
        ),
        *kinds.prevention(*existing("beta", "beta_r")),
        kinds.funding_cut(
            lambda y, p, lost: scaled(p, [*starts, "kappa"], 1 - lost), _NOBODY_LEAVES
        ),
    ]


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


# The compartments that take each disability weight. A class that spans the whole untreated
# infection is taken as symptomatic.
_Weights = tuple[str, str, str]  # early or on ART; symptomatic; untreated AIDS
_SINHA, _ALE = ("L I_T C", "I_N F", "A"), ("I3", "I1 I2", "A")
_MOREY, _MARUTHI = ("T T1 T2 T3", "I R R1 R2 R3", "A"), ("I1 T", "I2", "A")

_LEVERS_AND_WEIGHTS: dict[str, tuple[Callable[[Model], list[Lever]], _Weights]] = {
    "sharma_plambeck": (_sharma_plambeck, ("A", "I", "")),
    "sinha_klahn": (_sinha_klahn, _SINHA),
    "ale": (_ale, _ALE),
    "morey_leon": (_morey_leon, _MOREY),
    "morey_leon_reduced": (_morey_leon, _MOREY),
    "maruthi_tripathi": (_maruthi_tripathi, _MARUTHI),
    "maruthi_tripathi_capacity": (_maruthi_tripathi_capacity, _MARUTHI),
}
