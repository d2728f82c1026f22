"""The levers (interventions) of `national`.

They write arrays with a value for each cell into `p`, so each can be aimed at any set of cells.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.core.cell_levers import cell_names, protection
from hivjax.core.flows import Flow
from hivjax.core.model import Derived, Lever, Model, Values
from hivjax.core.services import EXPOSURE, INFECTIOUSNESS
from hivjax.models import lever_kinds as kinds
from hivjax.models.lever_kinds import TINY, Changes, read
from hivjax.models.national import treatment_levers as treatment
from hivjax.models.national.aim import Aim, Names
from hivjax.models.national.coupling import TREATED, Coupling
from hivjax.models.national.treatment_levers import CUT_OFF, TESTED

_SUPPRESSED, _RETAINED, _TREATED_INFECTIVITY = "suppressed@", "retained@", "treated_infectivity@"
_PREP_EFFICACY, _CIRCUMCISION_EFFICACY = 0.9, 0.6
_BY_RATES = "Everyone keeps the chance of starting ART that they would otherwise have had."
_ONE_POOL = (
    "As in Spectrum, both sexes catch HIV from one pool of adults aged 15-49. Children who reach "
    "15 with HIV are the baseline's."
)


def under_levers(coupling: Coupling) -> Derived:
    """Return a function like `coupling.rates` that also applies the levers' values in `p`."""

    def rates(y: Values, p: Values) -> Changes:
        cell_rates = coupling.rates(y, p)
        if EXPOSURE in p or _TREATED_INFECTIVITY in p:
            infectious = coupling.people(y, coupling.structure.untreated)
            on_art = read(p, _TREATED_INFECTIVITY, _infectivity(p))
            infectious += on_art * coupling.people(y, TREATED)
            infectious *= read(p, INFECTIOUSNESS, 1.0)
            force = coupling.force(y, p, infectious, jnp.zeros_like(infectious))
            cell_rates["force"] = force * read(p, EXPOSURE, 1.0)
        if _RETAINED in p:
            cell_rates["dropout"] = cell_rates["dropout"] * (1 - p[_RETAINED])
        if CUT_OFF in p:
            stopping = cell_rates["dropout"] + p[CUT_OFF]
            by_cut = p[CUT_OFF] / jnp.where(stopping > 1e-9, stopping, 1.0)
            recovery = cell_rates["recovery"] + by_cut * (1 - cell_rates["recovery"])
            cell_rates |= {"dropout": stopping, "recovery": recovery}
        if TESTED in p:
            cell_rates["diagnosis_rate"] = cell_rates["diagnosis_rate"] + p[TESTED]
        return cell_rates

    return rates


def with_levers(model: Model, coupling: Coupling) -> Model:
    """Return a copy of the model with its levers and their `Services`."""
    structure, names = coupling.structure, cell_names(list(model.strata.values()))
    everyone = Aim(model, coupling, np.ones(structure.shape))

    def aimable(make: Callable[[Aim], Lever]) -> Lever:
        def aim(cells: frozenset[str]) -> Lever:
            return make(replace(everyone, cells=1.0 * np.isin(names, list(cells))))

        return replace(make(everyone), aim=aim)

    def treating(make: Callable[[Aim], Lever]) -> Lever:
        return aimable(lambda aim: treatment.harmless(make(aim), aim))

    def flows(y: Values, p: Values) -> list[Flow]:
        return [*model.flows(y, p), *treatment.resuming(y, p)]

    untracked = kinds.diagnosed(partial(treatment.scale_up, everyone), everyone.coverage)
    scales = ("art_infectivity_scale", "dropout_scale", "art_mortality_scale")
    levers = [
        kinds.regimen(scales, TREATED),
        aimable(_retention),
        aimable(_suppression),
        *(aimable(partial(_aim_partner_prevention, lever)) for lever in kinds.prevention("beta")),
        aimable(_circumcision),
        aimable(_prep),
        treating(treatment.art_speed),
        treating(treatment.diagnosed)
        if structure.diagnosis
        else treatment.harmless(untracked, everyone),
        treating(partial(treatment.art, 0)),
        treating(partial(treatment.art, 1)),
        aimable(treatment.funding_cut),
    ]
    services = replace(
        model.services,
        rates=partial(treatment.held_rates, everyone),
        steered_by=("art_scale", "art_coverage", "art_lag"),
        follow=partial(treatment.following, everyone),
    )
    return replace(model, flows=flows, levers=levers, services=services)


def _infectivity(p: Values) -> jax.Array:
    return p.art_infectivity * p.art_infectivity_scale


def _aim_prevention(lever: Lever, aim: Aim, served: Names) -> Lever:
    """Return a prevention lever that acts in the cells of `aim` and serves these compartments."""
    return replace(
        lever,
        change=partial(protection, lever, aim.cells),
        pool=aim.count(*served),
        assumes=f"{lever.assumes} {_BY_RATES} {_ONE_POOL}".strip(),
    )


def _aim_partner_prevention(lever: Lever, aim: Aim) -> Lever:
    """Return a prevention lever, such as condoms, that serves people with and without HIV."""
    return _aim_prevention(lever, aim, tuple(aim.model.shapes))


def _circumcision(aim: Aim) -> Lever:
    lever = Lever(
        "circumcision",
        "share of uninfected men who are circumcised",
        lambda *_: {},
        assumes="It prevents 60% of men's infections in every group, though the trials were of "
        "sex with women. Spread an operation's cost over the years.",
        lifelong=True,
        efficacy=_CIRCUMCISION_EFFICACY,
        own_risk=True,
    )
    is_male = np.array(aim.model.strata["sex"])[:, None] == "male"
    return _aim_prevention(lever, replace(aim, cells=aim.cells * is_male), ("S",))


def _prep(aim: Aim) -> Lever:
    lever = Lever(
        "prep",
        "share of uninfected people on PrEP",
        lambda *_: {},
        assumes="It prevents 90% of their infections. Within the group that it is aimed at, PrEP "
        "goes to people regardless of risk.",
        efficacy=_PREP_EFFICACY,
        own_risk=True,
    )
    return _aim_prevention(lever, aim, ("S",))


def _retention(aim: Aim) -> Lever:
    def change(y: Values, p: Values, amount: jax.Array) -> Changes:
        return {_RETAINED: jnp.maximum(read(p, _RETAINED, 0.0), amount * aim.cells)}

    return replace(kinds.retention("", TREATED), change=change, pool=aim.count(*TREATED))


def _suppression(aim: Aim) -> Lever:
    def levels(p: Values) -> jax.Array:
        return read(p, _SUPPRESSED, kinds.suppressed_today(p, _infectivity(p)))

    def move_level(
        update: Callable[..., jax.Array], y: Values, p: Values, amount: jax.Array
    ) -> Changes:
        level, before = aim.only(update(levels(p), amount), levels(p)), _infectivity(p)
        infectivity = kinds.infectivity_at(level, kinds.suppressed_today(p, before), before)
        return {_SUPPRESSED: level, _TREATED_INFECTIVITY: infectivity}

    def reached(y: Values, p: Values) -> jax.Array:
        treated = aim.cells * (aim.coupling.people(y, TREATED) + TINY)
        return jnp.sum(treated * levels(p)) / jnp.sum(treated)

    higher = partial(move_level, lambda level, target: jnp.maximum(level, target))
    lever = kinds.suppressed_infectivity(higher, reached, TREATED)
    lower = partial(move_level, lambda level, lost: level * (1 - lost))
    return replace(lever, pool=aim.count(*TREATED), withdraw=kinds.funding_cut(lower, ""))
