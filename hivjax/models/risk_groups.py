"""`staged_art` in groups of differing risk, which mix assortatively.

Maruthi and Tripathi name this extension without equations or values, so both are ours. Mixing is
the "preferred" kind of Jacquez et al. (1988): a share of each group's contacts is kept within it,
and the rest are spread in proportion to everyone's contacts.

The groups are `Strata`, and run in the cells of `stratify`. Their compartments keep names of their
own, such as `acute_g2`, because programs and stored fits use those.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import permutations, product
from typing import Any

import jax.numpy as jnp

from hivjax.core.cells import Arrays, Cells
from hivjax.core.dynamics import head_count
from hivjax.core.flows import End, Flow
from hivjax.core.model import Model, Parameter, Values
from hivjax.core.strata import Strata
from hivjax.models import staged_art
from hivjax.models.staged_art import AGES, LOCALS, TINY, alive, force_of_infection, key, local
from hivjax.models.staged_levers import with_services

MAX_GROUPS = 4
_SHARE, _ACTIVITY = 0.1, 4.0  # of each group, relative to the one below
_NAMES = tuple(c.name for c in staged_art.COMPARTMENTS)
# The values in a group that no lever has changed. The other `LOCALS` default to those in `p`.
_LOCAL_DEFAULTS: dict[str, Callable[[Values], Any]] = {
    **dict.fromkeys(("exposure", "infectiousness"), lambda p: 1.0),
    **dict.fromkeys(("chronic_mortality", "infectivity_kept"), lambda p: 0.0),
    "treated_infectivity": staged_art.treated_infectivity,
    "prep_share": lambda p: -1.0,
}


def named(name: str, group: int) -> str:
    """Return a compartment's name in a risk group. The age stays last, as in `acute_g2_50`."""
    stem = name.removesuffix("_50")
    return f"{stem}_g{group}{name[len(stem) :]}"


def parameters(groups: range) -> list[Parameter]:
    """Return the parameters that risk groups add: mixing, turnover, and group size and activity."""
    added = [
        Parameter(
            "assortativity", 0.3, "fraction", "contacts kept within a group (our value)", upper=1
        ),
        Parameter("risk_turnover", 0.1, "per year", "people draw their group anew (our value)"),
    ]
    for g in groups[1:]:
        among = "adults" if g == 2 else f"those in group {g - 1} or above"
        share = f"share of {among} in group {g} or above (our value)"
        activity = f"contacts in group {g}, against group 1 (our value)"
        added += [
            Parameter(f"risk_share_{g}", _SHARE, "fraction", share, upper=1),
            Parameter(f"risk_activity_{g}", _ACTIVITY ** (g - 1), "ratio", activity),
        ]
    return added


def shares(p: Values | Mapping[str, Any], groups: range) -> dict[int, Any]:
    """Return each group's share of the adults, from the nested `risk_share_*` parameters."""
    group_shares, remaining = {}, 1.0
    for g in groups[:-1]:
        above = remaining * p[f"risk_share_{g + 1}"]
        group_shares[g], remaining = remaining - above, above
    return group_shares | {groups[-1]: remaining}


def view(y: Values, *groups: int) -> Values:
    """Return the sum of these groups' compartments, under the names that `staged_art` uses."""
    people = {name: sum(y[named(name, g)] for g in groups) for name in _NAMES}
    return Values("compartment", people | {"total": head_count(people, _NAMES)})


def seen_by(p: Values, group: int) -> Values:
    """Return `p` with this group's lever values copied to the keys that `staged_art` reads."""
    keys = {key(name, age): key(name, f"_g{group}{age}") for name in LOCALS for age in AGES}
    return p | {plain_key: p[group_key] for plain_key, group_key in keys.items() if group_key in p}


def strata(groups: range) -> Strata:
    """Declare the risk groups' relative activity, their mixing and the movement between them."""
    return Strata(
        list(map(str, groups)),
        ratios={"hiv_at_15": [float(g == 1) for g in groups]},  # they start at the lowest risk
        activity=lambda p: [p[f"risk_activity_{g}"] if g > 1 else 1.0 for g in groups],
        mixing=lambda p: p.assortativity,
        movement=lambda p: (
            [[p.risk_turnover * x for x in shares(p, groups).values()]] * len(groups)
        ),
    )


def by_group(p: Values, groups: range) -> Arrays:
    """Return each value that a lever has set for any group, stacked along a last axis of groups."""
    group_params, stacked = [seen_by(p, g) for g in groups], {}
    for name, age in product(LOCALS, AGES):
        if set_values := [
            params[key(name, age)] for params in group_params if key(name, age) in params
        ]:
            default = _LOCAL_DEFAULTS[name](p) if name in _LOCAL_DEFAULTS else p[name]
            default = jnp.broadcast_to(default, jnp.shape(set_values[0]))
            stacked[key(name, age)] = jnp.stack(
                [local(params, name, age, default) for params in group_params], -1
            )
    return stacked


def in_groups(base: Model, groups: range) -> Cells:
    """Return `base` stratified by risk group.

    A custom coupling mixes the groups, because contacts depend on age and because a lever may
    protect only some of the groups.
    """

    def coupling(y: Values, p: Values) -> Arrays:
        contacts = jnp.stack([p[f"contacts_g{g}"] for g in groups])
        lever_values = by_group(p, groups)
        within = cells.each(force_of_infection, cells.seen(y), p, contacts=contacts, **lever_values)
        return lever_values | {"force": cells.mixed(within, contacts, p)}

    driven = replace(base, flows=lambda y, p: staged_art.flows_under(y, p, p.force))
    cells = Cells(driven, {"risk": strata(groups)}, coupling)
    return cells


def spelt_out(flow: Flow, groups: range) -> Iterator[Flow]:
    """Expand a flow that has an axis of groups into flows between named compartments."""

    def in_group(end: End, group: int) -> End:
        if isinstance(end, tuple):
            return named(end[0], group), end[1]
        return end and named(end, group)

    for g, h in permutations(groups, 2) if flow.crossing else zip(groups, groups, strict=True):
        rate = flow.rate[..., g - 1, h - 1] if flow.crossing else flow.rate[..., g - 1]
        source, target = in_group(flow.source, g), in_group(flow.target, h)
        yield replace(flow, source=source, target=target, rate=rate, strata=0, crossing=None)


def build(base: Model, count: int) -> Model:
    """Return `base`, which is `staged_art`, split into `count` risk groups.

    Its parameters, outputs and levers keep their names.
    """
    groups = range(1, count + 1)
    added, cells = parameters(groups), in_groups(base, groups)

    def feedback(y: Values, p: Values) -> dict[str, Any]:
        """Add each group's contacts. ART is allocated by stage of disease, regardless of group."""
        contacts = {g: staged_art.feedback(view(y, g), p)["contacts"] + TINY for g in groups}
        everyone = staged_art.feedback(view(y, *groups), p)
        return everyone | {f"contacts_g{g}": contacts[g] for g in groups}

    def flows(y: Values, p: Values) -> list[Flow]:
        people = {name: jnp.stack([y[named(name, g)] for g in groups], -1) for name in _NAMES}
        stacked_flows = cells.flows(Values("compartment", people), p)
        return [group_flow for flow in stacked_flows for group_flow in spelt_out(flow, groups)]

    def outputs(y: Values, p: Values) -> dict[str, Any]:
        everyone = view(y, *groups)
        values = {name: everyone[name] for name in _NAMES} | staged_art.outputs(everyone, p)
        for g in groups:
            group_state = view(y, g)
            values[f"prevalence_15_49_g{g}"] = staged_art.with_hiv(group_state, "") / (
                alive(group_state, "") + TINY
            )
        return values

    def infection_free(y: Values, p: Values) -> dict[str, Any]:
        everyone, share, state = view(y, *groups), shares(p, groups), {}
        for g in groups:
            for name, people in staged_art.infection_free(everyone, seen_by(p, g)).items():
                age = max((age for age in AGES if name.endswith(age)), key=len)
                # Without turnover the groups keep the sizes that they have.
                current_share = alive(view(y, g), age) / (alive(everyone, age) + TINY)
                state[named(name, g)] = people * jnp.where(
                    p.risk_turnover > 0, share[g], current_share
                )
        return state

    start = shares({p.name: p.default for p in added}, groups)
    grouped = replace(
        base,
        description=f"Staged infection in two age and {count} risk groups, with ART and PrEP",
        compartments=[
            replace(c, name=named(c.name, g), meaning=f"{c.meaning}, risk group {g}")
            for g in groups
            for c in base.compartments
        ],
        parameters=(*base.parameters, *added),
        flows=flows,
        initial={named(k, g): start[g] * v for g in groups for k, v in base.initial.items()},
        outputs=outputs,
        feedback=feedback,
        infection_free=infection_free,
    )
    return with_services(grouped, [f"_g{g}" for g in groups])
