"""The default calibration of each built-in model, which says how it is fitted to a country.

The papers give no priors, so these are ours.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakSet

import jax.numpy as jnp

from hivjax.core.calibration import Calibration, DeclaredPrior, OfRegion
from hivjax.core.model import Model, Parameter, Values
from hivjax.models import staged_art_calibration

_UPTAKE = (
    Parameter("art_uptake", 1.0, "ratio", "starts of ART, against those that its rise needs"),
    Parameter("art_turnover", 0.08, "per year", "loss of ART coverage that starts must make up"),
)


_PAPER_DEFAULTS: WeakSet[Calibration] = WeakSet()


def is_papers_default(model: Model) -> bool:
    """Return whether the model has the calibration that hivjax supplies for a paper's model.

    Those calibrations change the paper's treatment and transmission, so a study's own choices take
    precedence over them.
    """
    return model.calibration in _PAPER_DEFAULTS and not model.strata


def with_calibration(model: Model) -> Model:
    """Return a copy of a built-in model with its default calibration."""
    return replace(model, calibration=_CALIBRATION_BUILDERS[model.name](model))


def start_rate(p: Values, region: Values) -> Any:
    """Return, for each year, the per-person rate of starting ART that follows observed coverage."""
    coverage = region.art_coverage
    rising = jnp.maximum(jnp.asarray(jnp.gradient(coverage)), 0.0)
    return (p.art_uptake * rising + p.art_turnover * coverage) / (1.05 - coverage)


def _make_paper_calibration(
    transmission: str,
    seed: str,
    priors: dict[str, DeclaredPrior],
    treated: Sequence[str] = (),
    driven: dict[str, OfRegion] | None = None,
    **rest: Any,
) -> Calibration:
    """Build the calibration of a paper's model, and register it for `is_papers_default`.

    `transmission` names the parameter that varies over time, and `seed` the compartment of the
    first cases. `treated` lists the compartments on ART; if there are any, ART coverage is fitted
    too. `rest` goes to `Calibration`, except for `counts`, which adds to the observed outputs.
    """
    uptake = rest.pop("parameters", _UPTAKE if treated else ())
    calibration = Calibration(
        varying=[transmission],
        seed=seed,
        priors=priors | {p.name: 0.7 for p in uptake},
        shared=[name for name in priors if name != transmission],
        parameters=uptake,
        driven=driven or {},
        observed={"15+": {"on_art": treated} | rest.pop("counts", {})} if treated else {},
        fit_coverage=bool(treated),
        **rest,
    )
    _PAPER_DEFAULTS.add(calibration)
    return calibration


def _staged_art(model: Model) -> Calibration:
    calibration = staged_art_calibration.calibration(art_era=True)
    has_groups = any(p.name == "assortativity" for p in model.parameters)
    return replace(calibration, uneven_risk=0.0) if has_groups else calibration


def _sharma_plambeck(model: Model) -> Calibration:
    # The paper's untreated leave no faster than anyone else, so it has no deaths from HIV.
    fixed = {"beta": 0.03, "mu_s": 0.03, "mu_p": 0.03, "tau_p": 0.0}
    priors: dict[str, DeclaredPrior] = {"lam": 1.5, "mu_i": (0.06, 0.2), "mu_a": (0.032, 0.08)}
    return _make_paper_calibration("lam", "I", priors, ["A"], {"tau_a": start_rate}, fixed=fixed)


def _sinha_klahn(model: Model) -> Calibration:
    def treated_share(p: Values, region: Values) -> Any:
        """Return the share of people who start ART when latency ends.

        That is their only chance to start, so the share must be higher than the coverage.
        """
        return 1 - (1.001 - region.art_coverage) ** p.art_uptake

    driven: dict[str, OfRegion] = {
        "gamma": lambda p, region: jnp.maximum(treated_share(p, region), 0.0),
        "xi": lambda p, region: 1 - jnp.maximum(treated_share(p, region), 0.0),
        **dict.fromkeys(("beta_IT", "beta_F", "beta_A"), lambda p, region: p.beta_IN),
    }
    # Without PEP every exposure is an infection, so it must not wait the paper's 22 years.
    priors: dict[str, DeclaredPrior] = {
        "beta_IN": (1e-5, 1e-3),
        "chi": (0.5, 3.0),
        "delta": (0.2, 1.5),
        "omega1": 0.4,
    }
    uptake = Parameter("art_uptake", 3.0, "ratio", "power of the untreated share that is missed")
    return _make_paper_calibration(
        "beta_IN", "L", priors, ["I_T", "C"], driven, fixed={"psi": 0.0}, parameters=[uptake]
    )


def _ale(model: Model) -> Calibration:
    priors: dict[str, DeclaredPrior] = {"beta": (0.3, 5.0), "sigma1": 0.5, "delta": (0.2, 1.5)}
    return _make_paper_calibration("beta", "I1", priors, ["I2", "I3"], {"tau": start_rate})


def _morey_leon(model: Model) -> Calibration:
    treated = [name for name in model.infected if name not in ("I", "A")]
    priors: dict[str, DeclaredPrior] = {"beta": 1.0, "alpha": (0.03, 0.15)}
    if any(p.name == "delta" for p in model.parameters):
        priors["delta"] = (0.2, 1.5)
    else:  # nobody dies of AIDS in it, so those who reach it count as gone
        living = ["I", *treated]
        counts = {"plhiv": living, "population": ["S", *living], "aids_deaths": []}
        return _make_paper_calibration(
            "beta", "I", priors, treated, {"chi": start_rate}, counts=counts
        )
    # A stage is left at m times alpha a year, and a step must be short beside that.
    steps = 3 + (model.shapes["I"] or (0,))[0] // 20
    return _make_paper_calibration(
        "beta", "I", priors, treated, {"chi": start_rate}, steps_per_year=min(steps, 24)
    )


def _maruthi_tripathi(model: Model) -> Calibration:
    priors: dict[str, DeclaredPrior] = {"beta": 1.0, "gamma2": 0.3, "delta": 0.4}
    if "T" not in model.shapes:
        return _make_paper_calibration("beta", "I1", priors, steps_per_year=6)
    # The example's capacity is one person in a thousand, which no national programme has.
    return _make_paper_calibration(
        "beta", "I1", priors, ["T"], {"tau": start_rate}, fixed={"K": 1.0}, steps_per_year=6
    )


_CALIBRATION_BUILDERS: dict[str, Callable[[Model], Calibration]] = {
    "staged_art": _staged_art,
    "sharma_plambeck": _sharma_plambeck,
    "sinha_klahn": _sinha_klahn,
    "ale": _ale,
    "morey_leon": _morey_leon,
    "morey_leon_reduced": _morey_leon,
    "maruthi_tripathi": _maruthi_tripathi,
    "maruthi_tripathi_capacity": _maruthi_tripathi,
}
