"""Further results of a fit: a model's reported outputs, and each group's role in transmission."""

from collections.abc import Iterator

import numpy as np

from hivjax.calibration.region import Region
from hivjax.calibration.results.projection import Projection

# Each of these is followed by a colon and a group's name.
OWN_R0, ACQUIRED, CAUSED = "R0_within", "share_of_infections", "share_caused"
CAUSED_YEARS = 10
_COUNTERFACTUAL_DRAWS = 160

Quantity = tuple[str, np.ndarray, np.ndarray]  # a name, years, and values by draw and year


def of_group(quantity: str, group: str) -> str:
    return f"{quantity}: {group}"


def extra_quantities(region: Region, projection: Projection) -> Iterator[Quantity]:
    """Each quantity's name, years and draws. The last draw is the optimum."""
    specification, years = region.specification, np.arange(region.span[0], region.final_year + 1)
    for name in specification.calibration.reported:
        yield name, years, projection.outputs[name][:, : len(years)]
    if groups := specification.is_detailed and specification.model.strata.get("group"):
        infections = _infections(projection)[:, : len(years)]
        for group, group_infections in zip(groups, np.moveaxis(infections, -1, 0), strict=True):
            yield of_group(ACQUIRED, group), years, group_infections / infections.sum(axis=-1)
        if switch := specification.calibration.transmitting:
            yield from _as_sources(region, projection, switch)


def _as_sources(region: Region, projection: Projection, switch: str) -> Iterator[Quantity]:
    """For each group: R0 if only it transmits, and the infections averted if it does not."""
    draws = np.unique(np.linspace(0, projection.count - 1, _COUNTERFACTUAL_DRAWS).astype(int))
    years, last = projection.years, region.last_year
    recent = (years > last - CAUSED_YEARS) & (years <= last)
    usual = projection.prepared.inputs.tables.yearly[switch]
    total = _infections(projection)[draws][:, recent].sum(axis=(1, 2))
    groups = region.specification.model.strata["group"]
    for group, group_mask in zip(groups, np.eye(len(groups))[..., None], strict=True):
        alone = projection.of_draws(draws, **{switch: usual * group_mask})
        yield of_group(OWN_R0, group), years[:1], alone.basic_numbers()[:, None]
        without = projection.of_draws(draws, **{switch: usual * (1 - group_mask * recent)})
        left = _infections(without)[:, recent].sum(axis=(1, 2))
        yield of_group(CAUSED, group), np.array([last]), (1 - left / total)[:, None]


def _infections(projection: Projection) -> np.ndarray:
    """New infections, with the axes (draw, year, group)."""
    specification = projection.specification
    names, strata = specification.sums["15+"]["new_infections"], list(specification.model.strata)
    cells = np.sum([projection.outputs[name] for name in names], axis=0)
    cells = np.moveaxis(cells, strata.index("group") - len(strata), 2)
    return cells.reshape(*cells.shape[:3], -1).sum(axis=-1)
