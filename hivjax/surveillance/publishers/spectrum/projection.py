"""A projection's inputs and results, from the tags of its `.DP`."""

import re
from dataclasses import dataclass

import numpy as np

from hivjax.core.spectrum import (
    Array,
    Demography,
    NaturalHistory,
    Results,
    Spectrum,
    Transmission,
    Treatment,
    in_bands,
)
from hivjax.errors import InputError
from hivjax.surveillance.publishers.spectrum.evidence import SubPopulation
from hivjax.surveillance.publishers.spectrum.tags import Tags

_DURATIONS = ("0to6", "7to12", "Gt12")


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Spectrum):
    sub_populations: tuple[SubPopulation, ...]


def read(tags: Tags, saved: int, sub_populations: tuple[SubPopulation, ...]) -> Projection:
    """Build the projection from its tags. `saved` is the year in which the file was saved."""
    written = tags.text(tags.newest("ValidVers", 1))
    if not (version := re.match(r"\d+(?:[.,]\d+)?", written)):
        raise InputError(f"Its version, {written!r}, is not a number.")
    return Projection(
        float(version[0].replace(",", ".")),
        tags.years,
        saved,
        _demography(tags),
        _transmission(tags),
        _natural_history(tags),
        _treatment(tags),
        _results(tags),
        sub_populations,
    )


def _shares(values: Array) -> Array:
    """Normalise the last axis to sum to 1. Rows of zeros stay zero."""
    total = values.sum(axis=-1, keepdims=True)
    return values / np.where(total == 0, 1, total)


def _demography(tags: Tags) -> Demography:
    people = tags.newest("BigPop", 3, 2)
    women = 84 if people.endswith("3") else 246  # the older one has urban and rural rows between
    ages = tags.by_sex(tags.newest("MigrAgeDist", 2), range(3, 20), range(20, 37))
    return Demography(
        tags.by_sex(people, range(3, 84), range(women, women + 81)),
        tags.by_sex(tags.newest("SurvRate", 2), [*range(3, 83), 84], [*range(85, 165), 166]),
        tags.series(tags.newest("TFR", 1)),
        _shares(tags.yearly(tags.newest("ASFR", 1), range(3, 10))),
        tags.series(tags.newest("SexBirthRatio", 1)) / 100,
        tags.by_sex(tags.newest("MigrRate", 2), [4], [6]) * _shares(ages),
        tags.series(tags.newest("Births", 1)),
    )


def _transmission(tags: Tags) -> Transmission:
    if "IncidenceByFit MV4" in tags:
        incidence = tags.series("IncidenceByFit MV4", 2 + int(tags.number("IncidenceOptions MV")))
    else:
        incidence = tags.series(tags.newest("IncidenceInput", 1))
    if "HIVSexRatio MV" in tags:
        ratio = tags.series("HIVSexRatio MV", 2 if tags.text("HIVSexRatio MV") else 3)
    else:
        pattern = 3 + int(tags.number("IncEpidemicRGIdx MV"))
        ratio = tags.series(tags.newest("SexRatioByEpidPatt", 1), pattern)
    return Transmission(
        incidence / 100 * tags.series("IncidenceAdjustmentFactor MV", default=1.0),
        "15+" if tags.number("EPPPopulationAges MV", 0) else "15-49",
        ratio,
        tags.by_sex(tags.newest("DistOfHIV", 2), range(3, 20), range(20, 37)),
        1 - tags.number(tags.newest("AdultInfectReduc", 1)),
    )


def _natural_history(tags: Tags) -> NaturalHistory:
    def by_cd4(name: str, version: int, *rows: int) -> Array:
        return tags.values(tags.newest(name, version), rows, 28).reshape(-1, 4, 7)

    ratio = np.ones((len(tags.years), 2))
    if "MortalityRates MV2" in tags:
        ratio = tags.yearly("MortalityRates MV2", [2, 3])
    elif "MortalityRates MV" in tags:
        ratio = tags.yearly("MortalityRates MV", [2, 2])
    excess = None
    if "AdultNonAIDSExcessMort MV" in tags:
        excess = by_cd4("AdultNonAIDSExcessMort", 1, 2, 3, 4, 5).reshape(2, 2, 4, 7)
    on_art = np.full(7, tags.number("RatioWomenOnART MV", 1.0))
    if "RatioWomenOnART MV2" in tags:
        on_art = tags.values("RatioWomenOnART MV2", [2], 7)[0]
    return NaturalHistory(
        by_cd4("AdultDistNewInfectionsCD4", 1, 3, 4) / 100,
        by_cd4("AdultAnnRateProgressLowerCD4", 1, 3, 4)[..., :6],
        by_cd4("AdultMortByCD4NoART", 1, 3, 4),
        np.stack([by_cd4(f"AdultMortByCD4WithART{months}", 2, 2, 3) for months in _DURATIONS]),
        ratio * tags.number("MortalityRatesMultiplier MV", 1.0),
        excess,
        tags.yearly(tags.newest("HIVTFR", 4, 3, 2), range(2, 9)),
        tags.values(tags.newest("FertCD4Discount", 1), [2], 7, skip=1)[0],
        on_art,
        tags.number("FRRbyLocation MV", 1.0),
    )


def _treatment(tags: Tags) -> Treatment:
    entered = tags.yearly(tags.newest("HAARTBySex", 1), [4, 5])
    is_share = tags.yearly(tags.newest("HAARTBySexPerNum", 1), [4, 5])
    numbers = entered
    if tags.number("AdultARTAdjFactorFlag", 1):
        if "AdultPatsAllocToFromOtherRegion" in tags:
            numbers = numbers + tags.yearly("AdultPatsAllocToFromOtherRegion", [3, 4])
        if "AdultARTAdjFactor" in tags:
            numbers = numbers * tags.yearly("AdultARTAdjFactor", [3, 4])
    method = "NewARTPatAllocationMethod MV2"
    return Treatment(
        np.where(is_share, entered / 100, numbers),
        is_share.astype(bool),
        tags.series(tags.newest("CD4ThreshHoldAdults", 1)),
        tags.values(tags.newest("PopsEligTreat", 1), range(3, 10), 3) / [1, 100, 1],
        tags.series("PercLostFollowup MV", default=0.0) / 100,
        tags.series("MedCD4CountInit MV", default=0.0),
        tags.number("NewARTPatAlloc MV", 0.5),
        int(tags.number(method)) if method in tags else None,
    )


def _results(tags: Tags) -> Results:
    def by_age(name: str) -> Array:
        return in_bands(tags.by_sex(tags.newest(name, 2), range(3, 84), range(84, 165)))

    def with_totals(name: str) -> Array:
        """Read a tag with three rows per age: the total, then each sex.

        Older files have only age bands.
        """
        if (tag := f"{name}BySingleAge MV") in tags:
            return in_bands(tags.by_sex(tag, range(3, 246, 3), range(4, 247, 3)))
        return tags.by_sex(tags.newest(name, 1), range(6, 57, 3), range(7, 58, 3))

    aged_14 = None
    if "ChAged14ByCD4Cat MV" in tags:
        aged_14 = tags.yearly("ChAged14ByCD4Cat MV", range(2, 86)).reshape(-1, 2, 6, 7)
    return Results(
        by_age("HIVBySingleAge"),
        with_totals("NewInfections"),
        by_age("AidsDeathsByAge"),
        with_totals("OnART"),
        tags.series(tags.newest("ChildNeedPMTCT", 1)),
        aged_14,
    )
