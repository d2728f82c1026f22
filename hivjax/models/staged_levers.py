"""The levers of `staged_art`, with or without risk groups. Each can be aimed at some cells.

A cell is one age group in one risk group, and is known by the suffix of its compartments.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from hivjax.core import services
from hivjax.core.model import Lever, Model, Values
from hivjax.core.services import Services
from hivjax.models import lever_kinds as kinds
from hivjax.models import staged_art
from hivjax.models.lever_kinds import BASELINE_COVERAGE, QUICK, TINY, Changes
from hivjax.models.staged_art import AGES, FASTEST_ART_START, INFECTED, MORTALITY_KEPT, key, local

Cells = tuple[str, ...]

_STARTS = {"art_start_chronic": "chronic", "art_start_aids": "aids"}  # rate: its compartment
_BASELINE_DEATHS = key("baseline_deaths", "")
# Circumcision prevents 60% of men's infections, and men are taken to have half of all infections.
_CIRCUMCISION_EFFICACY = 0.3
_PREP_EFFICACY = next(p.default for p in staged_art.PARAMETERS if p.name == "prep_efficacy")
_BY_RATES = "Everyone keeps the chance of starting ART that they would otherwise have had."
_NO_HARM = (
    "Those who start because of it die of HIV no more often than they would without ART, and are "
    "no more infectious than the untreated."
)
_DISABILITY: dict[str, float | tuple[float, ...]] = {
    "acute": services.EARLY_HIV,
    "chronic": (services.EARLY_HIV, services.EARLY_HIV, services.SYMPTOMATIC_HIV),
    "aids": services.UNTREATED_AIDS,
    "art": services.ON_ART,
}


def with_services(model: Model, risk_groups: Iterable[str] = ("",)) -> Model:
    """Return a copy of the model with its levers and its `Services`.

    `risk_groups` are the risk groups' suffixes, which come before the age suffix in a name.
    """
    risks = list(risk_groups)
    everyone = tuple(risk + age for risk in risks for age in AGES)
    groups = {label: frozenset(risk + age for risk in risks) for age, label in AGES.items()}
    if len(risks) > 1:
        groups |= {f"risk-{n + 1}": frozenset(r + age for age in AGES) for n, r in enumerate(risks)}

    def aimable(make: Callable[[Cells], Lever]) -> Lever:
        return replace(make(everyone), aim=lambda cells: make(tuple(sorted(cells))))

    def rates(y: Values, p: Values) -> Changes:
        cell_rates = {key(name, cell): p[name] for name in _STARTS for cell in everyone}
        cell_rates |= {key("baseline_treated", cell): y[f"art{cell}"] for cell in everyone}
        # The share of those on ART who are there because of a lever.
        cell_rates |= {key("further", cell): jnp.zeros(()) for cell in everyone}
        return cell_rates | {
            BASELINE_COVERAGE: _coverage(everyone)(y, p),
            _BASELINE_DEATHS: jnp.add(*_deaths(everyone, y, p)),
            MORTALITY_KEPT: jnp.ones(()),
        }

    def harmless(lever: Lever) -> Lever:
        def change(y: Values, p: Values, amount: jax.Array) -> Changes:
            return {
                **lever.change(y, p, amount),
                **_cap_treated_mortality(everyone, y, p, amount > lever.neutral),
            }

        return replace(lever, change=change, assumes=f"{lever.assumes} {_NO_HARM}")

    treated = _compartment_names(["art"], everyone)
    prevention = [
        replace(lever, aim=partial(_aimed_prevention, lever)) for lever in kinds.prevention("beta")
    ]
    levers = [
        kinds.regimen(("art_infectivity", "art_dropout", "art_mortality"), treated),
        kinds.retention("art_dropout", treated),
        aimable(_suppression),
        *(replace(v, assumes=f"{v.assumes} {_BY_RATES}".strip()) for v in prevention),
        aimable(_circumcision),
        aimable(partial(_prep, model)),
        aimable(lambda cells: harmless(_art_speed(cells))),
        harmless(kinds.diagnosed(partial(_scale_up, model, everyone), _coverage(everyone))),
        aimable(lambda cells: harmless(_art(model, 0, cells))),
        aimable(lambda cells: harmless(_art(model, 1, cells))),
        aimable(_funding_cut),
    ]
    steering = ("art_coverage", "art_lag", "art_early", "art_early_later", "art_tracking")
    weights = {name + cell: weight for name, weight in _DISABILITY.items() for cell in everyone}
    model_services = Services(
        rates, steering, groups, weights, partial(_cap_treated_infectivity, everyone)
    )
    return replace(model, levers=levers, services=model_services)


def _compartment_names(stems: Iterable[str], cells: Cells) -> list[str]:
    return [stem + cell for stem in stems for cell in cells]


def _coverage(cells: Cells) -> Callable[[Values, Values], jax.Array]:
    return kinds.share(_compartment_names(["art"], cells), _compartment_names(INFECTED, cells))


def _deaths(cells: Cells, y: Values, p: Values) -> tuple[jax.Array, jax.Array]:
    """Return these cells' deaths a year from HIV, as a pair (untreated, on ART)."""
    ill = sum(
        y[f"aids{c}"] * staged_art.speed(p, "_50" if c.endswith("_50") else "") for c in cells
    )
    treated = kinds.count(*_compartment_names(["art"], cells))(y, p)
    return ill / p.aids_years, staged_art.treated_mortality(p) * treated


def _cap_treated_mortality(everyone: Cells, y: Values, p: Values, wanted: jax.Array) -> Changes:
    """Cap mortality on ART, so that extra treatment never raises deaths above the baseline's.

    Fitted mortality on ART is mostly that of late starters, while the untreated chronic stages have
    none. So the extra people on ART take that rate only as far as ART has averted untreated deaths.
    The result also records the share of each cell's treated who are extra.
    """
    if _BASELINE_DEATHS not in p:
        return {}
    untreated, treated = _deaths(everyone, y, p | {MORTALITY_KEPT: 1.0})
    baseline_treated = {cell: p[key("baseline_treated", cell)] for cell in everyone}
    count_ratio = sum(baseline_treated.values()) / (
        kinds.count(*_compartment_names(["art"], everyone))(y, p) + TINY
    )
    baseline_share = jnp.maximum(
        count_ratio, p[BASELINE_COVERAGE] / (_coverage(everyone)(y, p) + TINY)
    )
    kept = jnp.maximum((p[_BASELINE_DEATHS] - untreated) / (treated + TINY), baseline_share)
    changes = {MORTALITY_KEPT: jnp.minimum(p[MORTALITY_KEPT], jnp.where(wanted, kept, 1.0))}
    for cell, people in baseline_treated.items():
        extra_share = jnp.where(wanted, 1 - people / (y[f"art{cell}"] + TINY), 0.0)
        changes[key("further", cell)] = jnp.maximum(p[key("further", cell)], extra_share)
    return changes


def _cap_treated_infectivity(everyone: Cells, y: Values, p: Values) -> Changes:
    """Cap the infectivity of the extra people on ART at that of untreated chronic infection.

    Where incidence rose while ART did, a fit can make the treated more infectious than the
    untreated.
    """
    changes, chronic = {}, staged_art.chronic_infectivity(p)
    for cell in everyone:
        fitted = local(p, "treated_infectivity", cell, staged_art.treated_infectivity(p))
        excess = jnp.maximum(fitted - chronic, 0.0)
        changes[key("treated_infectivity", cell)] = fitted - p[key("further", cell)] * excess
    return changes


def _start_rates(y: Values, p: Values, cells: Cells) -> dict[str, tuple[jax.Array, jax.Array]]:
    """Map the key of each rate of starting ART to the rate and the people to whom it applies."""
    return {
        key(name, cell): (local(p, name, cell), y[stem + cell])
        for name, stem in _STARTS.items()
        for cell in cells
    }


def _scale_up(model: Model, cells: Cells, y: Values, p: Values, target: jax.Array) -> Changes:
    """Return rates of starting ART that reach `target`, raising those of the sickest first."""
    more = kinds.shortfall(
        model, _compartment_names(["art"], cells), _compartment_names(INFECTED, cells), y, p, target
    )
    weights = {key("art_start_chronic", cell): staged_art.art_priority(p) for cell in cells}
    return kinds.shared_out(more, _start_rates(y, p, cells), weights, FASTEST_ART_START)[0]


def _art(model: Model, which: int, cells: Cells) -> Lever:
    """Return the ART target for these cells, as a share (`which` is 0) or a head count (1)."""
    lever = kinds.art(
        partial(_scale_up, model, cells),
        _compartment_names(["art"], cells),
        _compartment_names(INFECTED, cells),
        "Starts rise above the baseline's until it is met, and the sickest start first.",
    )[which]
    withdraw = kinds.funding_cut(partial(_cut_art, cells), "", partial(_art_levels, cells))
    return replace(lever, after_feedback=True, withdraw=withdraw)


def _art_speed(cells: Cells) -> Lever:
    def change(y: Values, p: Values, factor: jax.Array) -> Changes:
        return {
            name: jnp.minimum(factor * rate, jnp.maximum(rate, FASTEST_ART_START))
            for name, (rate, _) in _start_rates(y, p, cells).items()
        }

    assumes = f"Nobody starts faster than {FASTEST_ART_START:g} times a year."
    return replace(kinds.art_speed(change, assumes), after_feedback=True)


def _suppression(cells: Cells) -> Lever:
    def today(p: Values) -> jax.Array:
        return kinds.suppressed_today(p, staged_art.treated_infectivity(p))

    def levels(p: Values) -> dict[str, jax.Array]:
        return {cell: local(p, "suppressed", cell, today(p)) for cell in cells}

    def move_level(
        update: Callable[..., jax.Array], y: Values, p: Values, amount: jax.Array
    ) -> Changes:
        changes, before = {}, staged_art.treated_infectivity(p)
        for cell, level in levels(p).items():
            changes[key("suppressed", cell)] = level = update(level, amount)
            changes[key("treated_infectivity", cell)] = kinds.infectivity_at(
                level, today(p), before
            )
        return changes

    def reached(y: Values, p: Values) -> jax.Array:
        treated = {cell: y[f"art{cell}"] + TINY for cell in cells}
        suppressed = sum(treated[cell] * level for cell, level in levels(p).items())
        return jnp.asarray(suppressed / sum(treated.values()))

    higher = partial(move_level, lambda level, target: jnp.maximum(level, target))
    lever = kinds.suppressed_infectivity(higher, reached, _compartment_names(["art"], cells))
    lower = partial(move_level, lambda level, lost: level * (1 - lost))
    return replace(lever, withdraw=kinds.funding_cut(lower, ""))


def _multiply_in_cells(p: Values, names: Iterable[str], cells: Cells, factor: jax.Array) -> Changes:
    """Multiply the named factors, which default to 1, by `factor` in each of these cells."""
    return {key(name, c): local(p, name, c, 1.0) * factor for name in names for c in cells}


def _aimed_prevention(lever: Lever, inside: frozenset[str]) -> Lever:
    """Return a prevention lever that is restricted to the cells `inside`.

    A partnership across groups gets the geometric mean of the two partners' protection.
    """
    cells = tuple(sorted(inside))

    def change(y: Values, p: Values, amount: jax.Array) -> Changes:
        half = jnp.sqrt(jnp.maximum(1 - (lever.efficacy or 0.0) * amount, TINY))
        return _multiply_in_cells(p, ("exposure", "infectiousness"), cells, half)

    return replace(
        lever, change=change, pool=kinds.count(*_compartment_names(["S", "prep", *INFECTED], cells))
    )


def _circumcision(cells: Cells) -> Lever:
    uninfected = kinds.count(*_compartment_names(["S", "prep"], cells))
    return Lever(
        "circumcision",
        "share of uninfected men who are circumcised",
        lambda y, p, amount: _multiply_in_cells(
            p, ["exposure"], cells, 1 - _CIRCUMCISION_EFFICACY * amount
        ),
        assumes="It prevents 60% of men's infections. The model has no sexes, so men are half of "
        "the adults and have half of the infections. Spread an operation's cost over the years.",
        pool=lambda y, p: uninfected(y, p) / 2,
        lifelong=True,
        efficacy=_CIRCUMCISION_EFFICACY,
        own_risk=True,
    )


def _record_prep_coverage(y: Values, p: Values, cells: Cells, wanted: jax.Array) -> Changes:
    """Record each cell's current PrEP coverage where `wanted` is true, for use in Rc.

    Rates that a lever has changed do not say where coverage will settle, so Rc uses its current
    value.
    """
    return {
        key("prep_share", cell): jnp.where(
            wanted,
            kinds.share([f"prep{cell}"], _compartment_names(["S", "prep"], (cell,)))(y, p),
            local(p, "prep_share", cell, -1.0),
        )
        for cell in cells
    }


def _prep(model: Model, cells: Cells) -> Lever:
    on, off = _compartment_names(["prep"], cells), _compartment_names(["S"], cells)

    def change(y: Values, p: Values, target: jax.Array) -> Changes:
        more = kinds.more_prep(model, on, off, y, p, target)
        uptake = {key("prep_uptake", c): local(p, "prep_uptake", c) + more for c in cells}
        # Today's users are part of fitted transmission, so losing them can only raise that.
        exposure = _multiply_in_cells(
            p, ["exposure"], cells, 1 - p.prep_efficacy * jnp.minimum(target, 0.0)
        )
        return uptake | exposure | _record_prep_coverage(y, p, cells, more > 0)

    return replace(kinds.prep(change, on, off), efficacy=_PREP_EFFICACY, after_feedback=True)


def _art_levels(cells: Cells, y: Values, p: Values) -> Changes:
    """Return the quantities that a cut to ART is measured against.

    They are the untreated in each stage, the number on ART, and the starts a year.
    """
    starting = _start_rates(y, p, cells)
    return {f"without:{name}": people for name, (_, people) in starting.items()} | {
        "without:treated": kinds.count(*_compartment_names(["art"], cells))(y, p),
        "without:starts": sum(jnp.sum(rate * people) for rate, people in starting.values()),
    }


def _cut_art(cells: Cells, y: Values, p: Values, lost: jax.Array) -> Changes:
    """Return the rates that hold ART a share `lost` below its level without the cut."""
    current, starting = _art_levels(cells, y, p), _start_rates(y, p, cells)
    uncut = {name: kinds.read(p, name, value) for name, value in current.items()}
    kept, stopping, spare = kinds.rationed(
        lost, *((marks["without:treated"], marks["without:starts"]) for marks in (current, uncut))
    )
    # Places that come back go only to those whom the cut left untreated. Were they open to the
    # sickest of all, stopping and restarting the programme would seem to save lives.
    left_untreated = {
        k: jnp.maximum(people - uncut[f"without:{k}"], 0.0) for k, (_, people) in starting.items()
    }
    restart_rate = jnp.minimum(spare / (sum(map(jnp.sum, left_untreated.values())) + TINY), QUICK)
    changes = {
        k: kept * rate + restart_rate * left_untreated[k] / (n + TINY)
        for k, (rate, n) in starting.items()
    }
    for cell in cells:
        changes[key("art_dropout", cell)] = local(p, "art_dropout", cell) + stopping
        # Losing ART makes nobody safer or less infectious, whatever was fitted for those on it.
        untreated_share = left_untreated[key("art_start_chronic", cell)] / (
            y[f"chronic{cell}"] + TINY
        )
        infectivity = local(p, "treated_infectivity", cell, staged_art.treated_infectivity(p))
        for name, kept in (
            ("chronic_mortality", staged_art.treated_mortality(p)),
            ("infectivity_kept", infectivity - staged_art.chronic_infectivity(p)),
        ):
            changes[key(name, cell)] = jnp.maximum(
                local(p, name, cell, 0.0), untreated_share * kept
            )
    return changes


def _funding_cut(cells: Cells) -> Lever:
    def prep_levels(y: Values, p: Values) -> Changes:
        starts = sum(local(p, "prep_uptake", cell) * y[f"S{cell}"] for cell in cells)
        return {
            "without:prep": kinds.count(*_compartment_names(["prep"], cells))(y, p),
            "without:new": starts,
        }

    def change(y: Values, p: Values, lost: jax.Array) -> Changes:
        current = prep_levels(y, p)
        uncut = [kinds.read(p, name, value) for name, value in current.items()]
        kept, stopping, spare = kinds.rationed(lost, current.values(), uncut)
        restart_rate = jnp.minimum(
            spare / (kinds.count(*_compartment_names(["S"], cells))(y, p) + TINY), QUICK
        )
        changes = _cut_art(cells, y, p, lost) | _record_prep_coverage(y, p, cells, lost > 0)
        for cell in cells:
            changes[key("prep_uptake", cell)] = kept * local(p, "prep_uptake", cell) + restart_rate
            changes[key("prep_dropout", cell)] = local(p, "prep_dropout", cell) + stopping
        return changes

    return kinds.funding_cut(
        change,
        "That share of the places on ART and PrEP close within about three months, and those who "
        "lose ART go back to chronic infection, and die at least as often as on it. When places "
        "reopen, those people come back as quickly. Drug resistance is not modelled.",
        lambda y, p: _art_levels(cells, y, p) | prep_levels(y, p),
    )
