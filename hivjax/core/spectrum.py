"""A Spectrum file's inputs and results as arrays.

Axes are in the order of the comments. Sexes are male and then female; ages are 0 to 79 and 80+;
bands are 0-4 to 75-79 and 80+; the four adult ages are 15-24, 25-34, 35-44 and 45+; the seven CD4
classes run from 500 and above to below 50. Shares are fractions, and rates are for a year.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_YEAR_END_FROM = 6.2
# The keys of `spectrum.npz` in a saved fit, in the order of the fields. They must never change.
_STORED_KEYS = {
    "demography": (
        "population",
        "survival",
        "total_fertility",
        "fertility_shares",
        "boys_per_girl",
        "migrants",
        "births",
    ),
    "transmission": (
        "incidence",
        "incidence_ages",
        "sex_ratio",
        "age_ratios",
        "infectivity_on_art",
    ),
    "natural_history": (
        "initial_cd4",
        "progression",
        "mortality",
        "mortality_on_art",
        "mortality_on_art_ratio",
        "excess_mortality",
        "fertility_by_age",
        "fertility_by_cd4",
        "fertility_on_art",
        "fertility_local_factor",
    ),
    "treatment": (
        "on_art",
        "is_share",
        "cd4_threshold",
        "special_populations",
        "dropout",
        "median_cd4_at_start",
        "weight_of_mortality",
        "allocation_method",
    ),
    "results": (
        "plhiv",
        "new_infections",
        "aids_deaths",
        "on_art",
        "mothers_with_hiv",
        "aged_14",
    ),
}


class Demography(NamedTuple):
    population: Array  # year, sex, age
    survival: Array  # year, sex, age: of causes other than HIV, into that age
    total_fertility: Array  # year
    fertility_shares: Array  # year, band from 15-19 to 45-49
    boys_per_girl: Array  # year
    migrants: Array  # year, sex, band: net
    births: Array  # year


class Transmission(NamedTuple):
    incidence: Array  # year: with Spectrum's adjustment, as it was realised
    incidence_ages: str
    sex_ratio: Array  # year: of women's incidence to men's
    age_ratios: Array  # year, sex, band
    infectivity_on_art: float


class NaturalHistory(NamedTuple):
    initial_cd4: Array  # sex, adult age, CD4
    progression: Array  # sex, adult age, CD4 but the last
    mortality: Array  # sex, adult age, CD4
    mortality_on_art: Array  # under 6, 6-12 and over 12 months on ART; sex, adult age, CD4
    mortality_on_art_ratio: Array  # year; the first 12 months and later
    excess_mortality: Array | None  # sex; off and on ART; adult age, CD4
    fertility_by_age: Array  # year, band from 15-19: of women with HIV, relative to others
    fertility_by_cd4: Array  # CD4
    fertility_on_art: Array  # band from 15-19
    fertility_local_factor: float


class Treatment(NamedTuple):
    on_art: Array  # year, sex: aged 15+ on 31 December, or a share of the eligible
    is_share: Array  # year, sex
    cd4_threshold: Array  # year: 999 is everyone
    special_populations: Array  # pregnant women and six more; whether eligible, share, from when
    dropout: Array  # year: the share lost
    median_cd4_at_start: Array  # year: 0 is not given
    weight_of_mortality: float  # in sharing out new patients
    allocation_method: int | None


class Results(NamedTuple):
    plhiv: Array  # year, sex, band
    new_infections: Array
    aids_deaths: Array
    on_art: Array
    mothers_with_hiv: Array  # year
    aged_14: Array | None  # year, sex, a child's 6 CD4 classes; 4 untreated routes and 3 durations


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    version: float
    years: range
    first_projected_year: int  # the year in which the file was saved: from then on ART is a target
    demography: Demography
    transmission: Transmission
    natural_history: NaturalHistory
    treatment: Treatment
    results: Results

    @property
    def at_year_end(self) -> bool:
        """Whether its populations are those of 31 December, and not of mid-year."""
        return self.version >= _YEAR_END_FROM

    def stored(self) -> dict[str, np.ndarray]:
        parts = (
            self.demography,
            self.transmission,
            self.natural_history,
            self.treatment,
            self.results,
        )
        arrays = {
            f"{prefix}.{key}": np.asarray(value)
            for (prefix, keys), part in zip(_STORED_KEYS.items(), parts, strict=True)
            for key, value in zip(keys, part, strict=True)
            if value is not None
        }
        dates = [self.years.start, self.years.stop, self.first_projected_year]
        return arrays | {"version": np.array(self.version), "dates": np.array(dates)}

    @classmethod
    def from_stored(cls, arrays: Mapping[str, np.ndarray]) -> "Spectrum":
        values = {name: array if array.ndim else array.item() for name, array in arrays.items()}
        start, stop, saved = arrays["dates"].tolist()
        kinds: tuple[Any, ...] = (Demography, Transmission, NaturalHistory, Treatment, Results)
        parts = (
            kind(*(values.get(f"{prefix}.{key}") for key in keys))
            for kind, (prefix, keys) in zip(kinds, _STORED_KEYS.items(), strict=True)
        )
        return Spectrum(float(arrays["version"]), range(start, stop), saved, *parts)

    def __deepcopy__(self, memo: object) -> Self:
        return self  # pandas copies a table's `attrs` at every step


def in_bands(by_age: Array) -> Array:
    return np.add.reduceat(by_age, range(0, 81, 5), axis=-1)
