"""A national model's inputs for one region: from its Spectrum file, or else the defaults."""

import numpy as np

from hivjax.core.country import Country
from hivjax.core.spectrum import Array, NaturalHistory, Spectrum, in_bands
from hivjax.models.national import defaults
from hivjax.models.national.structure import CD4, CD4_TOPS, Structure

Tables = dict[str, Array]
ART_LAG = 0.5
_SICKEST_FIRST_FROM, _RECOVERY_FROM = 5.73, 6.14  # Spectrum's versions
_ADULT_AGES = np.clip((np.arange(17) - 3) // 2, 0, 3)  # of each five-year band
# From a child's six CD4 classes to an adult's seven.
_AT_15 = np.zeros((6, len(CD4)))
_AT_15[:3, 0], _AT_15[3, 1], _AT_15[4, 2:4], _AT_15[5, 4:] = 1, 1, (0.67, 0.33), (0.35, 0.21, 0.44)
_INFECTED_AT_50 = 0.45 ** np.maximum(np.arange(17) - 10, 0)  # how 50+ divides, among those with HIV
_PREGNANT_WITH_HIV = 0.1  # of women with HIV, at any time
_SURVIVORS = 0.1  # prevalence at 15, against that of untreated adults 15 years before


def tables(structure: Structure, country: Country) -> tuple[Tables, Tables]:
    """Return the model's inputs in two tables: constant ones, and ones with a last year axis."""
    spectrum, years = country.spectrum, country.years
    history = spectrum.natural_history if spectrum else defaults.natural_history(len(years))
    yearly = (
        _yearly_from_spectrum(structure, spectrum, country)
        if spectrum
        else _yearly_from_defaults(structure, country)
    )
    rows = _file_rows(spectrum, years) if spectrum else np.arange(len(years))
    fertile = structure.in_bands(_pad_fertile_ages(np.ones(7))) > 0
    both = np.broadcast_arrays(history.fertility_by_age[rows], history.fertility_on_art)
    ratios = structure.in_bands(
        _pad_fertile_ages(np.stack(both, axis=1)), _pad_fertile_ages(defaults.FERTILITY_SHARES)
    )
    yearly |= _demography(structure, country) | {
        "art_mortality_trend": history.mortality_on_art_ratio[rows],
        "fertility_by_age": history.fertility_local_factor * ratios * fertile,
    }
    steady = _natural_history(structure, history) | {
        "art_infectivity": spectrum.transmission.infectivity_on_art
        if spectrum
        else defaults.INFECTIVITY_ON_ART,
        "art_recovery": spectrum is None or spectrum.version >= _RECOVERY_FROM,
        "art_priority": spectrum.treatment.weight_of_mortality if spectrum else 0.5,
    }
    if structure.groups:
        steady["partners"] = _partners(country.group_shares)
    return (
        {name: np.asarray(value, float) for name, value in steady.items()},
        {name: np.moveaxis(np.asarray(value, float), 0, -1) for name, value in yearly.items()},
    )


def cells(structure: Structure, country: Country) -> Array:
    """Return the population of each cell, with a first axis for the years."""
    people = structure.in_bands(country.population)
    return people[:, None] * country.group_shares[..., None] if structure.groups else people


def _file_rows(spectrum: Spectrum, years: np.ndarray) -> np.ndarray:
    """Return the file's row for each year. Years outside the file take the nearest row."""
    return np.clip(years - spectrum.years[0], 0, len(spectrum.years) - 1)


def _fill_leading_zeros(ratios: Array, rows: np.ndarray) -> Array:
    """Return `ratios[rows]`, with the first nonzero row in place of any earlier one.

    Files have zeros before their epidemic's start, which may be later than the model's.
    """
    return ratios[np.maximum(rows, np.argmax(ratios.reshape(len(ratios), -1).any(axis=1)))]


def _pad_fertile_ages(values: Array) -> Array:
    """Pad a last axis of ages 15-49 with zeros, so that it covers all 17 five-year bands."""
    return np.pad(values, [*[(0, 0)] * (values.ndim - 1), (3, 7)])


def _demography(structure: Structure, country: Country) -> Tables:
    """Return the yearly rates of growth, entry at 15, ageing and movement between groups."""
    people, edges = country.population, np.array(structure.first_ages) // 5
    sizes = structure.in_bands(people)
    crossing = ((people[..., edges - 1] + people[..., edges]) / 10) / np.roll(sizes, 1, axis=-1)
    if spectrum := country.spectrum:
        single = spectrum.demography.population[_file_rows(spectrum, country.years)]
        file_sizes = structure.in_bands(in_bands(single))
        crossing = (
            (single[..., 5 * edges - 1] + single[..., 5 * edges]) / 2 / np.roll(file_sizes, 1, -1)
        )
        entry = crossing[..., 0] * file_sizes[..., -1] / file_sizes[..., 0]
    else:
        entry = crossing[..., 0] * sizes[..., -1] / sizes[..., 0]
    ageing = np.roll(crossing, -1, axis=-1) * structure.under_50
    rates = {
        "growth": np.gradient(np.log(cells(structure, country) + 1e-30), axis=0),
        "entry": entry,
        "ageing": ageing,
    }
    if structure.groups:
        rates["moves"] = _turnover(country.group_shares)
        rates["transmitting"] = np.ones(country.group_shares.shape[:2])
    return rates


def _partners(shares: Array) -> Array:
    """Return the matrix that says in which group each group has its preferred partners.

    It is the identity, except that general groups of men and of women are each other's partners.
    """
    partners, general = np.eye(shares.shape[1]), shares[-1].argmax(axis=0)
    partners[general] = partners[general[::-1]]
    return partners


def _turnover(shares: Array) -> Array:
    """Return the rates of moving between groups, if the mean stay were one year.

    Leavers join the largest group of their sex, which also replaces them.
    """
    years, count, _ = shares.shape
    rates = np.zeros((years, count, 2, count))
    for sex, rest in enumerate(shares[-1].argmax(axis=0)):
        rates[:, :, sex, rest] = 1.0
        rates[:, rest, sex] = shares[..., sex] / shares[:, rest, sex, None]
        rates[:, rest, sex, rest] = 0.0
    return rates


def _natural_history(structure: Structure, history: NaturalHistory) -> Tables:
    def by_band(values: Array) -> Array:
        """Convert axes (..., sex, adult age, CD4) to (..., CD4, sex, the model's age band)."""
        return structure.in_bands(np.moveaxis(values, -1, -3)[..., _ADULT_AGES], _INFECTED_AT_50)

    on_art, excess = history.mortality_on_art, history.excess_mortality
    excess = np.zeros((2, *history.mortality.shape)) if excess is None else excess.swapaxes(0, 1)
    return {
        "infection_cd4": by_band(history.initial_cd4),
        "cd4_progression": by_band(history.progression),
        "cd4_mortality": by_band(history.mortality),
        "art_mortality": by_band(np.stack([on_art[:2].mean(axis=0), on_art[2]])),
        "excess_mortality": by_band(excess),
        "fertility_by_cd4": history.fertility_by_cd4,
    }


def _lead_target(target: Array) -> Array:
    """Move a target forward in time by `ART_LAG`, the time by which ART trails its target."""
    return target + ART_LAG * np.gradient(target, axis=0)


def _yearly_from_spectrum(structure: Structure, spectrum: Spectrum, country: Country) -> Tables:
    """Return the yearly inputs that come from a Spectrum file."""
    rows, treatment = _file_rows(spectrum, country.years), spectrum.treatment
    demography, people = spectrum.demography, country.population

    def at_its_date(december: Array) -> Array:
        before = december[rows if spectrum.at_year_end else np.maximum(rows - 1, 0)]
        return (before + december[rows]) / 2

    eligible = _eligible(spectrum, rows, country.years)
    ever = np.maximum.accumulate(eligible.max(axis=-1) > 0)
    if structure.diagnosis:  # such countries treated earlier than the file's threshold allows
        eligible = np.maximum(eligible, defaults.BEYOND_ADVICE)
    survival = np.clip(demography.survival[rows], 1e-3, 1)
    single = demography.population[rows]
    mortality = in_bands(-np.log(survival) * single) / (in_bands(single) + 1e-30)
    births = demography.total_fertility[:, None] * demography.fertility_shares / 5
    return {
        "other_mortality": structure.in_bands(mortality, people * _INFECTED_AT_50),
        "youths_with_hiv": _youths(spectrum, rows),
        "sex_ratio": _fill_leading_zeros(spectrum.transmission.sex_ratio, rows),
        "age_ratios": structure.in_bands(
            _fill_leading_zeros(spectrum.transmission.age_ratios, rows), people
        ),
        "sickest_start_first": ever
        * (structure.diagnosis or spectrum.version >= _SICKEST_FIRST_FROM),
        "art_dropout": -np.log(1 - np.minimum(treatment.dropout[rows], 0.9)),
        "art_eligible": eligible,
        "art_number": _lead_target(at_its_date(treatment.on_art * (1 - treatment.is_share))),
        "art_share": _lead_target(at_its_date(treatment.on_art * treatment.is_share)),
        "art_total": np.zeros(len(rows)),
        "fertility": structure.in_bands(_pad_fertile_ages(births[rows]), people[:, 1]),
    }


def _eligible(spectrum: Spectrum, rows: np.ndarray, years: np.ndarray) -> Array:
    """Return the share of people who are eligible for ART, with axes (year, CD4, sex)."""
    threshold = spectrum.treatment.cd4_threshold[rows]
    threshold = np.where(threshold >= 999, np.inf, np.maximum(threshold, 250))
    allowed, shares, since = spectrum.treatment.special_populations.T
    special = allowed * (years[:, None] >= since)
    others = (special[:, 1:] @ shares[1:])[:, None] + special[:, :1] * [0, _PREGNANT_WITH_HIV]
    below = threshold[:, None] >= CD4_TOPS
    return np.where(below[..., None], 1.0, np.minimum(others, 1.0)[:, None])


def _youths(spectrum: Spectrum, rows: np.ndarray) -> Array:
    """Return HIV prevalence at 15, taken from the 14-year-olds of the year before.

    Its axes are (year, off and on ART, CD4, sex).
    """
    before = np.maximum(rows - 1, 0)
    everyone, results = spectrum.demography.population[before], spectrum.results
    if results.aged_14 is None:  # older files have only ages 10-14 together
        children = in_bands(everyone)[..., 2] + 1e-30
        treated = results.on_art[before][..., 2] / children
        kinds = np.stack([results.plhiv[before][..., 2] / children - treated, treated], axis=1)
        return np.maximum(kinds, 0)[:, :, None] * defaults.YOUTHS_CD4[:, None]
    kinds = np.add.reduceat(results.aged_14[before], [0, 4], axis=-1)
    return np.einsum("tsck,cm->tkms", kinds, _AT_15) / (everyone[:, None, None, :, 14] + 1e-30)


def _yearly_from_defaults(structure: Structure, country: Country) -> Tables:
    """Return the yearly inputs for a country that has no Spectrum file."""
    years, people, count = country.years, country.population, len(country.years)
    advised = np.array([*defaults.ADVISED_BELOW.values(), np.inf])[
        np.searchsorted(list(defaults.ADVISED_BELOW), years, side="right")
    ]
    eligible = np.where(advised[:, None] >= CD4_TOPS, 1.0, defaults.BEYOND_ADVICE)
    coverage, born = country.art_coverage, country.prevalence * (1 - country.art_coverage) ** 2
    with_hiv = _SURVIVORS * np.interp(years - 15, years, born, left=0.0)
    with_hiv *= 1 + 2 * np.interp(years - 7, years, coverage, left=0.0)
    kinds = with_hiv[:, None] * np.stack([1 - coverage, coverage], axis=1)

    def banded(values: Array, weights: Array) -> Array:
        return structure.in_bands(np.broadcast_to(values, weights.shape), weights)

    return {
        "other_mortality": banded(defaults.OTHER_MORTALITY, people * _INFECTED_AT_50),
        "youths_with_hiv": kinds[..., None, None] * defaults.YOUTHS_CD4[:, None] * np.ones(2),
        "sex_ratio": np.full(count, _sex_ratio(country)),
        "age_ratios": banded(defaults.AGE_RATIOS, people),
        "sickest_start_first": np.ones((count, len(CD4))),
        "art_dropout": np.full(count, defaults.DROPOUT),
        "art_eligible": eligible[..., None] * np.ones(2),
        "art_number": np.zeros((count, 2)),
        "art_share": np.zeros((count, 2)),
        "art_total": _lead_target(country.on_art),
        "fertility": banded(_pad_fertile_ages(defaults.FERTILITY_SHARES), people[:, 1]),
    }


def _sex_ratio(country: Country) -> float:
    """Return the ratio of women's incidence to men's, judged from peak prevalence.

    Women have most of the infections in large epidemics, and men in small ones.
    """
    peak = np.log(max(country.prevalence.max(), 1e-9))
    return float(np.exp(np.interp(peak, np.log([0.003, 0.03]), np.log([0.35, 1.35]))))
