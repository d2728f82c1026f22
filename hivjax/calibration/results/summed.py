"""A country as the sum of its regions, which are fitted apart and do not mix."""

from collections.abc import Sequence

import numpy as np

from hivjax.calibration.region import Region
from hivjax.calibration.results.projection import Projection
from hivjax.lazy import cached_property

SUMMED = (
    "{} were fitted apart, and are summed here draw by draw. R0 is their mean by population; Rc, "
    "Reff and the ratios are their means by people with HIV."
)


class Summed(Projection):
    """The sum of some regions' projections. Draw n of the sum adds draw n of each region."""

    def __init__(self, region: Region, parts: Sequence[Projection]) -> None:
        super().__init__(region, parts[0].values, region.random("forecast"))
        self.parts = parts

    @cached_property
    def outputs(self) -> dict[str, np.ndarray]:
        return {
            name: np.asarray(sum(self._aligned(part, part.outputs[name]) for part in self.parts))
            for name in self.specification.outputs
        }

    def _aligned(self, part: Projection, values: np.ndarray) -> np.ndarray:
        """A part's values on the sum's years. Its first year's values fill any earlier ones."""
        return values[:, np.maximum(self.years - part.years[0], 0)]

    def population_shares(self) -> np.ndarray:
        sizes = np.array([part.prepared.inputs.young[0] for part in self.parts])
        return sizes / sizes.sum()

    def basic_numbers(self) -> np.ndarray:
        return self.population_shares() @ np.array([part.basic_numbers() for part in self.parts])

    def numbers(self, draws: np.ndarray, years: np.ndarray) -> list[np.ndarray]:
        part_years = [np.maximum(years, part.years[0]) for part in self.parts]
        pairs = list(zip(self.parts, part_years, strict=True))
        weights = np.array([part.with_hiv()[draws][:, at - part.years[0]] for part, at in pairs])
        part_numbers = np.array([part.numbers(draws, at) for part, at in pairs])
        return list(np.sum(part_numbers * weights[:, None], axis=0) / weights.sum(axis=0))
