"""Selects each region's rows from the observation table, with any Spectrum file that it has."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hivjax.calibration.inputs.demography import with_embedded_population
from hivjax.calibration.observations.series import EVIDENCE, FITTED
from hivjax.core.spectrum import Spectrum
from hivjax.errors import InputError
from hivjax.surveillance.read import read_surveillance
from hivjax.surveillance.regions import display_name, find
from hivjax.surveillance.table import AGES, checked, is_stored_result, without_subgroups


@dataclass(frozen=True, eq=False)
class Background:
    """What is known of a region beyond its rows.

    Attributes:
        years_in_group: For each key population that people leave, how long they stay.
        parts: The regions that are fitted in its place, and summed.
    """

    spectrum: Spectrum | None = None
    years_in_group: dict[str, float] = field(default_factory=dict)
    parts: tuple[str, ...] = ()


Chosen = dict[str, tuple[pd.DataFrame, Background]]


def chosen_rows(
    table: pd.DataFrame | None, regions: str | Iterable[str] | None, *, detailed: bool
) -> tuple[Chosen, dict[str, Any]]:
    """Each chosen region's rows and background, and what a `Fit` keeps of how they were read.

    A `detailed` model has sexes, ages or groups, and gets the rows about them too.
    """
    table = read_surveillance() if table is None else checked(table)
    attrs, table.attrs = table.attrs, {}
    read = {"_inputs": attrs.get("inputs", {}), "_notices": attrs.get("notices", [])}
    files = attrs.get("spectrum", {}) if detailed else {}
    table = _of_use(table) if detailed else without_subgroups(table)
    wanted = EVIDENCE if detailed else FITTED
    if regions is None:
        names = list(table.region[table.indicator.isin(wanted)].unique())
    else:
        known = table.region.unique()
        names = [find(str(r), known) for r in ([regions] if isinstance(regions, str) else regions)]
    if not names:
        raise InputError(f"There is no region to fit. One needs values of: {', '.join(wanted)}.")
    by_region = table.groupby("region")
    from_files: Chosen = {}
    for name, file in files.items():
        if name in by_region.groups:
            from_files |= _of_file(name, file, by_region)
    for name in [name for name in names if name in from_files]:
        names += from_files[name][1].parts
    chosen = {
        name: from_files.get(name)
        or (with_embedded_population(by_region.get_group(name)), Background())
        for name in sorted(names, key=lambda name: name not in files)
    }
    return chosen, read


def _of_use(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows by sex and age that are neither evidence nor inputs. There may be many."""
    usual = table.ages.isin(AGES)
    in_detail = ~usual | ((table.sex != "both") & (table.group == ""))
    return table[~(in_detail & (is_stored_result(table) | (table.indicator == "population")))]


def _of_file(country: str, file: Any, by_region: Any) -> Chosen:
    """The rows of a country, and of each place into which its Spectrum file divides it."""
    rows = by_region.get_group(country)
    stays = {p.name: p.years_in_group for p in file.sub_populations if p.years_in_group}
    names = (f"{part.name} ({display_name(country)})" for part in file.sub_populations)
    parts = {name: by_region.get_group(name) for name in names if name in by_region.groups}
    spectrum = Spectrum.from_stored(file.stored())
    sizes = {
        name: part_rows[part_rows.indicator == "population"].groupby("year").value.first()
        for name, part_rows in parts.items()
    }
    if len(parts) < 2 or not all(map(len, sizes.values())):
        return {country: (rows, Background(spectrum, stays))}

    years = np.array(spectrum.years)
    shares = pd.DataFrame({k: np.interp(years, v.index, v) for k, v in sizes.items()}, years)
    shares = shares.div(shares.sum(axis=1), axis=0)
    # As in EPP, ART is divided by population times the surveys' mean prevalence.
    treated = shares * [_typical_prevalence(part_rows) for part_rows in parts.values()]
    treated = treated.div(treated.sum(axis=1), axis=0)
    people = rows[(rows.indicator == "population") & (rows.group == "")]
    chosen_parts: Chosen = {}
    for name, part_rows in parts.items():
        share = np.interp(people.year, years, shares[name])
        scaled = people.assign(region=name, value=(share * people.value).round())
        treatment = spectrum.treatment
        factor = np.where(treatment.is_share, 1.0, treated[name].to_numpy()[:, None])
        own_file = replace(spectrum, treatment=treatment._replace(on_art=factor * treatment.on_art))
        part_rows = pd.concat(
            [part_rows[part_rows.indicator != "population"], scaled], ignore_index=True
        )
        chosen_parts[name] = part_rows, Background(own_file)
    evidence = rows[rows.indicator.isin(EVIDENCE) & ~is_stored_result(rows)]
    # Evidence about the whole that no part has, such as case reports, needs a fit of the whole.
    is_divided = (
        evidence.sample_size.notna().all()
        and evidence.source.nunique()
        and all(
            set(evidence.source) <= set(pd.concat(parts.values()).source)
            and _typical_prevalence(part_rows)
            for part_rows in parts.values()
        )
    )
    background = Background(spectrum, stays, tuple(parts) if is_divided else ())
    return {country: (rows, background)} | chosen_parts


def _typical_prevalence(rows: pd.DataFrame) -> float:
    """Return the mean prevalence in a region's surveys, or else in its clinics, or else 0."""
    samples = rows[(rows.indicator == "prevalence") & rows.sample_size.notna()]
    surveys = samples[samples.site == ""] if "site" in samples else samples
    return float(np.nan_to_num((surveys if len(surveys) else samples).value.mean()))
