"""The starting point of scenarios and budgets: a fit's posterior, or a model's set values."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd

from hivjax.calibration.inputs.treatment import NO_COVERAGE
from hivjax.calibration.results.corrections import corrections, counts_are_scaled, people_scale
from hivjax.calibration.results.fit import Fit
from hivjax.core.curves import Table
from hivjax.core.equations import current
from hivjax.core.model import Model
from hivjax.core.setting import Setting, resolve
from hivjax.errors import InputError
from hivjax.lazy import cached_property
from hivjax.policy import cautions
from hivjax.policy.rows import FLOWS, PEOPLE, correction_of
from hivjax.surveillance.regions import find
from hivjax.tomlfile import as_number

YEARS_AHEAD = 25
MAX_YEARS = 200
STRATIFIED_DRAWS = 256  # of a fit with strata, unless a number is asked for
_NOTABLE_MISS = 0.05


@dataclass(frozen=True)
class Draws:
    """One region's parameter draws. Its simulation starts at the time `first`."""

    region: str
    setting: Setting
    first: float
    corrections: dict[str, Table] = field(default_factory=dict)  # each with a row for every draw
    yearly_flows: bool = False  # infections and deaths are given as sums over the year that ends

    @cached_property
    def size(self) -> int:
        return self.setting.members() or 1

    @cached_property
    def _varies(self) -> list[bool]:
        return [field.varies for field in self.setting.fields()]

    def select(self, members: np.ndarray) -> "Draws":
        leaves, structure = jax.tree.flatten((self.setting.params, self.setting.initial))
        fields = zip(leaves, self._varies, strict=True)
        kept = [leaf[members] if varies else leaf for leaf, varies in fields]
        setting = Setting(self.setting.model, *jax.tree.unflatten(structure, kept))
        corrections = {
            name: Table(c.times, c.values[members]) for name, c in self.corrections.items()
        }
        return replace(self, setting=setting, corrections=corrections)


class ScenarioInput:
    """The input of a scenario: either a posterior or a model with fixed parameters."""

    def __init__(
        self,
        source: Any,
        params: Mapping[str, Any] | None,
        initial: Mapping[str, Any] | None,
        preset: str | None,
        regions: str | Sequence[str] | None,
        draws: int | None,
        seed: int,
    ) -> None:
        if draws is not None and (not isinstance(draws, Integral) or draws < 1):
            raise InputError(f"draws must be a whole number, at least 1, not {draws!r}.")
        self._most, self._seed = draws, seed
        self.fitted = not isinstance(source, Model)
        self._fit: Any = source
        self.sums: dict[str, tuple[str, ...]] = {}  # each country that was asked for as its regions
        self._countries: dict[str, str] = {}  # of every region that is part of one
        if not self.fitted:
            if regions:
                raise InputError("Regions belong to a fit. For a model, choose a preset.")
            source = current(source)
            self._setting = resolve(source, params, initial, preset)
            if self._setting.members() == 0:
                raise InputError("There are no draws: an array of values is empty.")
            self.model, self.regions = source, [preset or source.name]
        elif not hasattr(source, "members"):
            raise InputError(
                f"Expected a fit or a model, such as hivjax.load(folder), not {source!r}."
            )
        elif params or initial or preset:
            raise InputError(
                "A fit brings its own values, so it takes no preset or parameters. "
                "To change a parameter from a given year, use `set` in a scenario."
            )
        else:
            parts = {name: notes.parts for name, notes in getattr(source, "_notes", {}).items()}
            asked = _chosen(list(source.regions), regions)  # a sum of regions stands for them
            self.regions = list(
                dict.fromkeys(k for name in asked for k in parts.get(name) or [name])
            )
            self.sums = {name: tuple(parts[name]) for name in asked if parts.get(name)}
            self._countries = {
                part: name for name, country_parts in parts.items() for part in country_parts
            }
            self.model = source.members(self.regions[0], draws=1).model
            self._most = draws or (STRATIFIED_DRAWS if self.model.strata else None)

    @cached_property
    def is_scaled(self) -> bool:
        """Whether the model's counts are turned into the regions' people, as in the forecast."""
        is_fit = isinstance(self._fit, Fit)
        return is_fit and all(counts_are_scaled(self._fit, region) for region in self.regions)

    @property
    def unit(self) -> str:
        """The unit of the counts in the results."""
        return "people" if self.is_scaled else self.model.unit

    def last_year(self, region: str) -> int | None:
        return int(self._fit.last_year(region)) if self.fitted else None

    def now(self, region: str) -> int | None:
        """The last year with data, which the regions of a sum must share."""
        together = self.sums.get(self._countries.get(region, ""), [region])
        return min(self.last_year(part) or 0 for part in together) or None

    def observations(self, region: str) -> pd.DataFrame | None:
        """Return the region's observations and then its country's, or None without a fit."""
        if (rows := getattr(self._fit, "observations", None)) is None:
            return None
        return pd.concat(rows[rows.region == r] for r in (region, self._countries.get(region)))

    def shares(self, value: object) -> dict[str, object]:
        """Like `by_region`, but a region with no value of its own takes its country's."""
        countries = {r: self._countries.get(r, r) for r in self.regions}
        by_name = by_region(value, list(dict.fromkeys([*countries, *countries.values()])))
        chosen = {r: r if r in by_name else country for r, country in countries.items()}
        return {region: by_name[name] for region, name in chosen.items() if name in by_name}

    def unused_regions(self, tables: Iterable[object]) -> list[str]:
        return unused_regions(tables, [*self.regions, *self._countries.values()])

    def horizon(self, start: Any, until: Any) -> tuple[float, int]:
        """The start and the last year. By default, a fit's start is the year after its data."""
        if start is None:
            start = max(self.last_year(r) or 0 for r in self.regions) + self.fitted
        start = as_number(start, "start")
        return start, whole_year(int(start) + YEARS_AHEAD if until is None else until, "until")

    def draws(self, region: str, start: float, until: int) -> Draws:
        """The region's members, evenly thinned if there are more than were asked for."""
        if until <= start:
            raise InputError(f"The start, {start:g}, must come before the last year, {until}.")
        if until - (self.last_year(region) or 0) > MAX_YEARS:
            counted = "after the data" if self.fitted else "long: a model's time starts at year 0"
            raise InputError(
                f"The last year, {until}, is too late. A run may be at most {MAX_YEARS} years "
                f"{counted}."
            )
        if self.fitted:
            last = max(until, self._fit.last_year(region))
            fit_members = self._fit.members(region, until=last, seed=self._seed)
            setting = resolve(fit_members.model, fit_members.params, fit_members.initial)
            draws = Draws(region, setting, float(fit_members.times[0]))
        else:
            draws = Draws(region, self._setting, 0.0)
        if start < draws.first:
            raise InputError(
                f"The start, {start:g}, is before {draws.first:g}, when {region}'s run begins."
            )
        count = min(self._most or draws.size, draws.size)
        chosen = np.linspace(0, draws.size - 1, count).round().astype(int)
        draws = draws.select(chosen) if count < draws.size else draws
        if not isinstance(self._fit, Fit):
            return draws
        factors = corrections(self._fit, region, chosen, until)
        if self.is_scaled:
            scale = people_scale(self._fit, region, chosen, until, self._seed)
            factors = {
                name: _product(correction, scale) for name, correction in factors.items()
            } | {PEOPLE: scale}
        if by_year := self._fit._model.specification().calibration.yearly_flows:
            factors |= {name: _all_year(factors[name]) for name in FLOWS}
        named = {correction_of(name): factor for name, factor in factors.items()}
        return replace(draws, corrections=named, yearly_flows=by_year)

    def warnings(self, draws: Draws) -> list[str]:
        if not self.fitted:
            messages = ["These runs use set values, not a fit to data."]
        else:
            messages = [self.about(draws.region, text) for text in self._fit.warnings(draws.region)]
            if NO_COVERAGE in self._fit.assumptions(draws.region):
                messages.append(self.about(draws.region, NO_COVERAGE))
            messages += [self.about(draws.region, text) for text in self._misses(draws.region)]
        if self._seed and not self.fitted:
            messages.append("The seed is not used: only a fit has random future steps.")
        if draws.size == 1:
            messages.append("There is one draw, so the results carry no uncertainty.")
        return messages

    def _misses(self, region: str) -> Iterator[str]:
        if (rows := getattr(self._fit, "fitted", None)) is None:
            return
        rows = rows[(rows.region == region) & (rows.year == self.last_year(region))]
        if self._fit._study.method == "least-squares":
            yield from cautions.lopsided(rows)
        rows = rows[(rows.observed > 0) & ~rows.censored].sort_values("ages")
        for indicator, words in (("aids_deaths", "deaths"), ("plhiv", "people with HIV")):
            for row in rows[rows.indicator == indicator][:1].itertuples():
                if abs(miss := row.median / row.observed - 1) > _NOTABLE_MISS:
                    yield (
                        f"The model has {abs(miss):.0%} {'more' if miss > 0 else 'fewer'} {words} "
                        f"than the data in {row.year}. The baseline sets off from the data, as "
                        "the forecast does, and every scenario is corrected in proportion."
                    )

    def about(self, region: str, text: str) -> str:
        return f"{region}: {text}" if len(self.regions) > 1 else text


def whole_year(value: Any, what: str) -> int:
    if (year := as_number(value, what)) != int(year):
        raise InputError(f"{what} must be a whole year, not {value}.")
    return int(year)


def by_region(value: object, regions: Sequence[str]) -> dict[str, object]:
    """One value for all regions, or a table of them, which may hold other regions too."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(regions, value)
    values = {}
    for name, region_value in value.items():
        with suppress(InputError):
            values[find(str(name), regions)] = region_value
    return values


def _product(factors: Table, scale: Table) -> Table:
    """Return the product of two yearly tables, at the times of `scale`.

    `factors` is taken as constant beyond its first and last years.
    """
    places = np.searchsorted(factors.times, scale.times).clip(max=len(factors.times) - 1)
    return Table(scale.times, np.asarray(factors.values)[:, places] * np.asarray(scale.values))


def unused_regions(tables: Iterable[object], regions: Sequence[str]) -> list[str]:
    """A warning if tables by region name any that the run lacks, as a misspelt name would."""
    unused = [
        str(name)
        for table in tables
        if isinstance(table, Mapping)
        for name in table
        if not by_region({name: 0}, regions)
    ]
    names = ", ".join(dict.fromkeys(unused))
    return [f"These regions are not in this run, so their values are not used: {names}."] * bool(
        names
    )


def _all_year(factors: Table) -> Table:
    """A step function in which each factor holds throughout the year that ends at its time."""
    ends = np.asarray(factors.times, float)
    times = np.column_stack([ends - 1, np.nextafter(ends, -np.inf)]).ravel()
    return Table(times, np.repeat(factors.values, 2, axis=-1))


def _chosen(fitted: list[str], asked: str | Sequence[str] | None) -> list[str]:
    names = [asked] if isinstance(asked, str) else asked or fitted
    return list(dict.fromkeys(find(str(name), fitted) for name in names))
