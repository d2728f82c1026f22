"""Demographic data for models that compute their own inputs, such as `national`."""

import numpy as np
import pandas as pd

from hivjax.calibration.inputs.demography import Demography
from hivjax.core.spectrum import Spectrum, in_bands
from hivjax.errors import InputError
from hivjax.rows import Rows
from hivjax.surveillance.population import population_by_age
from hivjax.surveillance.regions import display_name

REST = "everyone else"
_WHOLE = 0.9  # groups that hold this much of a sex are all of it
_MOST = 1.1  # sizes from different sources do not add up exactly


def population(
    region: str, spectrum: Spectrum | None, people: Demography, years: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the population by year, sex and five-year age band, and notes on assumptions.

    The bands are scaled to the population sizes in the observation table.
    """
    notes: tuple[str, ...] = ()
    if spectrum:
        first, bands = spectrum.years[0], in_bands(spectrum.demography.population)
    else:
        known = population_by_age(region)
        whose = "its own" if len(known) else "the world's"
        notes = (f"The age structure is {whose}, from the UN, with as many women as men.",)
        known = known if len(known) else population_by_age("WORLD")
        first, bands = known.index[0], np.add.reduceat(known.to_numpy(), range(17), axis=1)
        bands = np.stack([bands, bands], axis=1) + 100  # it is rounded to thousands
    bands = bands[np.clip(years - first, 0, len(bands) - 1)]
    young = people.sizes["15-49"] / bands[..., 3:10].sum(axis=(1, 2))
    old = (people.sizes["15+"] - people.sizes["15-49"]) / bands[..., 10:].sum(axis=(1, 2))
    return bands * np.where(np.arange(17) < 10, young[:, None], old[:, None])[:, None], notes


def groups_in(rows: pd.DataFrame) -> tuple[str, ...]:
    """The groups that a model of these rows needs, with the largest first."""
    named = rows[rows.group != ""]
    sizes = named[named.indicator == "population"].groupby(["group", "sex"]).value.last()
    for group in sorted(set(named.group) - set(sizes.index.get_level_values("group"))):
        raise InputError(
            f"{display_name(rows.region.iloc[0])} has data for the group {group!r}, but not its "
            f"size. Add a row with indicator population, ages 15-49 and group {group}."
        )
    groups = tuple(sizes.groupby("group").sum().sort_values(ascending=False).index)
    if not groups:
        return ()
    everyone = rows[(rows.indicator == "population") & (rows.group == "") & (rows.sex == "both")]
    adults = everyone[everyone.ages == "15-49"].set_index("year").value
    last = named.year[named.indicator == "population"].max()
    is_whole = (
        len(groups) > 1
        and len(adults)
        and sizes.sum() > _WHOLE * np.interp(last, adults.index, adults)
    )
    return groups if is_whole else (REST, *groups)


def group_shares(
    rows: pd.DataFrame, groups: tuple[str, ...], people: np.ndarray, years: np.ndarray
) -> np.ndarray:
    """Return each group's share of the population, with the axes (year, group, sex).

    A group's share is held constant outside the years for which its size is known.
    """
    shares = np.zeros((len(years), len(groups), 2))
    sizes = rows[(rows.indicator == "population") & (rows.group != "")]
    for (group, sex), group_rows in sizes.groupby(["group", "sex"]):
        if sex == "both" and (sizes.sex[sizes.group == group] != "both").any():
            continue
        ages = min(group_rows.ages, key=lambda ages: ages != "15-49")
        group_rows = group_rows[group_rows.ages == ages].sort_values("year")
        sexes = {"male": [0], "female": [1], "both": [0, 1]}[sex]
        among = people[:, sexes, 3 : 10 if ages == "15-49" else None].sum(axis=(1, 2))
        share = group_rows.value.to_numpy() / np.interp(group_rows.year, years, among)
        shares[:, groups.index(group), sexes] = np.interp(years, group_rows.year, share)[:, None]
    summed = shares.sum(axis=1)
    sized = shares.max(axis=(0, 2)) > 0
    if summed.max() > (_MOST if sized.all() else 1.0):
        year, sex = np.unravel_index(summed.argmax(), summed.shape)
        raise InputError(
            f"The groups of {display_name(rows.region.iloc[0])} are larger than its population: "
            f"together they are {summed.max():.0%} of its {('men', 'women')[sex]} in {years[year]}."
        )
    if unsized := [group for group, has in zip(groups[1:], sized[1:], strict=True) if not has]:
        raise InputError(f"The model has the group {unsized[0]!r}, and the table lacks its size.")
    if not sized[0] or not summed.all():
        shares[:, 0] += np.maximum(1 - summed, 0)
    return shares / shares.sum(axis=1, keepdims=True)


def number_on_art(rows: Rows, years: np.ndarray) -> np.ndarray:
    """People on ART in each year: linear from none in 1995, and constant after the data."""
    art_rows = rows[rows.indicator == "on_art"]
    if not art_rows:
        return np.zeros(len(years))
    known = max((age_rows for _, age_rows in sorted(art_rows.groups("ages").items())), key=len)
    known = known[np.argsort(known.year)]
    before = min(1995, known.year[0] - 1)
    return np.interp(years, [before, *known.year], [0.0, *known.value])
