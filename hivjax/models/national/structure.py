"""Which sexes, ages, groups and CD4 classes a national model has."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hivjax.errors import InputError

SEXES = ("male", "female")
CD4 = ("500+", "350-499", "250-349", "200-249", "100-199", "50-99", "<50")
CD4_TOPS = np.array([np.inf, 500, 350, 250, 200, 100, 50])
MAX_GROUPS = 8
_FIVE_YEAR_BANDS = (15, 20, 25, 30, 35, 40, 45, 50)
_WIDE_BANDS = (15, 25, 35, 50)  # groups multiply the cells, and their data are not by age


@dataclass(frozen=True)
class Structure:
    """The strata and compartments of a national model.

    The strata are the last axes of every array: group if there are any, then sex and age.
    """

    diagnosis: bool = False
    groups: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.groups) == 1 or len(self.groups) > MAX_GROUPS:
            raise InputError(
                f"national takes from 2 to {MAX_GROUPS} groups, the general population among "
                f"them, not {len(self.groups)}: {', '.join(self.groups)}."
            )

    @property
    def first_ages(self) -> tuple[int, ...]:
        return _WIDE_BANDS if self.groups else _FIVE_YEAR_BANDS

    @property
    def ages(self) -> tuple[str, ...]:
        return (*(f"{a}-{b - 1}" for a, b in pairwise(self.first_ages)), f"{self.first_ages[-1]}+")

    @property
    def strata(self) -> dict[str, tuple[str, ...]]:
        return ({"group": self.groups} if self.groups else {}) | {"sex": SEXES, "age": self.ages}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.strata.values()))

    @property
    def under_50(self) -> np.ndarray:
        return 1.0 * (np.array(self.first_ages) < 50)

    @property
    def untreated(self) -> tuple[str, ...]:
        """The names of the compartments off ART. Only people in the last one can start ART."""
        return ("undiagnosed", "untreated") if self.diagnosis else ("untreated",)

    @property
    def infected(self) -> tuple[str, ...]:
        return (*self.untreated, "art_first_year", "art")

    @property
    def keys(self) -> tuple[str, ...]:
        """Each group's name as it is spelled within a parameter's name."""
        plain = [re.sub(r"\W+", "_", group.casefold()).strip("_") for group in self.groups]
        return tuple(
            key if key and plain.count(key) == 1 else f"{key}_{n + 1}"
            for n, key in enumerate(plain)
        )

    def in_bands(self, by_five_years: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Aggregate a last axis of five-year ages, from 0-4 to 80+, into the model's age bands.

        The result is a sum, or a weighted mean if `weights` are given.
        """
        edges = np.array(self.first_ages) // 5
        if weights is None:
            return np.add.reduceat(by_five_years, edges, axis=-1)
        weights = np.broadcast_to(weights, by_five_years.shape) + 1e-30
        return self.in_bands(by_five_years * weights) / self.in_bands(weights)
