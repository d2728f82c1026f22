"""A fit: its tables, its draws, and what is needed to run them again."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax.calibration import tables
from hivjax.calibration.cautions import NOT_CONVERGED, Caution, width_ratio
from hivjax.calibration.origin import Origin
from hivjax.calibration.projection import Members, Projection
from hivjax.calibration.region import Region
from hivjax.calibration.scheme import Named
from hivjax.calibration.study import Study, whole_number
from hivjax.errors import InputError
from hivjax.surveillance.regions import display_name, find

NUMBERS = ("R0", "Rc", "Reff")
TABLES = ("summary", "fitted", "reproduction", "goodness", "observations")
GROUPS = ("posterior", "prior", "sample_stats")


@dataclass(frozen=True, kw_only=True)
class Notes:
    """What is known of one region's fit, beyond its tables and draws."""

    last_year: int
    cautions: tuple[Caution, ...]
    assumptions: tuple[str, ...]
    meanings: dict[str, str]
    optimum: dict[str, float]  # of every unknown, held ones included
    coordinates: tuple[float, ...]  # of the optimum
    steps_per_year: int
    aic: float
    divergent: float
    failed_solves: int
    fingerprint: str = ""  # of all that the result depends on


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """The result of `hivjax.fit` or `hivjax.load`.

    Attributes:
        summary: R0, Rc, Reff and every fitted parameter, with 95% intervals. Rc and Reff are those
            of the last year with data.
        fitted: Each series by year: what was observed, and the fit's median and 95% band.
        reproduction: Rc and Reff by year.
        goodness: MAPE, RMSE and R² for each fitted series.
        observations: The rows of the observation table that were used.
        posterior: Draws with dimensions `(chain, draw, region)`; `prior` and `sample_stats` too.
        failures: Each region that could not be fitted, with the reason.
    """

    summary: pd.DataFrame
    fitted: pd.DataFrame
    reproduction: pd.DataFrame
    goodness: pd.DataFrame
    observations: pd.DataFrame
    posterior: xr.Dataset
    prior: xr.Dataset
    sample_stats: xr.Dataset
    failures: dict[str, str] = field(default_factory=dict)
    _notes: dict[str, Notes]
    _study: Study
    _origin: Origin
    _inputs: dict[str, str] = field(default_factory=dict)
    _notices: list[str] = field(default_factory=list)
    _pooled: tuple[dict[str, Any], ...] = ()

    @property
    def regions(self) -> list[str]:
        return list(self._notes)

    @property
    def converged(self) -> bool:
        """Whether every region was fitted, and has converged."""
        labels = {c.label for notes in self._notes.values() for c in notes.cautions}
        return not self.failures and NOT_CONVERGED not in labels

    def last_year(self, region: str) -> int:
        """The last year in which the region has data that were fitted."""
        return self._notes[self._find(region)].last_year

    def warnings(self, region: str) -> list[str]:
        """Why the region's result may mislead, in sentences."""
        return [caution.text for caution in self._notes[self._find(region)].cautions]

    def assumptions(self, region: str) -> list[str]:
        """What was assumed where the region's data were silent, in sentences."""
        return list(self._notes[self._find(region)].assumptions)

    def members(
        self, region: str, draws: int | None = None, until: int | None = None, seed: int = 0
    ) -> Members:
        """Draws as the arguments of `hivjax.ensemble`, to run to `until` with any changes.

        `draws` are spaced evenly through the posterior; by default all are taken. `seed` fixes the
        future steps of transmission's random walk.
        """
        one = self._region(region, until=until, seed=seed)
        values = self._values(one.name)
        total = len(next(iter(values.values())))
        count = total if draws is None else whole_number(draws, "draws", 1, 10**6)
        chosen = np.arange(count) * total // count
        held = {k: np.full(count, v) for k, v in self._notes[one.name].optimum.items()}
        values = held | {name: array[chosen] for name, array in values.items()}
        return Projection(one, values, one.random("forecast")).members(until or one.final_year)

    def forecast(self, until: int) -> "Fit":
        """The same fit with `fitted` and `reproduction` through `until`. Nothing is sampled."""
        study, fitted, reproduction = replace(self._study, until=until), [], []
        for name, notes in self._notes.items():
            region = self._region(name, until=until)
            check_until(region)
            projection = tables.with_optimum(region, self._values(name), notes.optimum)
            fitted.append(tables.fitted(region, projection))
            reproduction.append(tables.reproduction(region, projection))
        return replace(
            self, fitted=_stacked(fitted), reproduction=_stacked(reproduction), _study=study
        )

    def movement(self, region: str) -> pd.DataFrame:
        """How far the data moved each prior: both 95% intervals, and the ratio of their widths.

        Widths are compared on the log scale where a quantity is positive. A ratio near 1 means
        that the data said little. `shift` is the median's move in prior standard deviations.
        """
        name = self._find(region)
        summary = self.summary[self.summary.region == name].set_index("quantity")
        rows = []
        for quantity in ("R0", *self._notes[name].meanings):
            after, before = (
                d[quantity].sel(region=name).values for d in (self.posterior, self.prior)
            )
            ends = np.nanquantile(before, tables.QUANTILES)
            if before.min() > 0 and after.min() > 0:
                after, before = np.log(after), np.log(before)
            shift = (np.nanmedian(after) - np.nanmedian(before)) / (np.nanstd(before) or np.inf)
            found = summary.loc[quantity, tables.BANDS]
            rows.append((quantity, *ends, *found, width_ratio(after, before), shift))
        priors = [f"prior_{band}" for band in tables.BANDS]
        return pd.DataFrame(
            rows, columns=["quantity", *priors, *tables.BANDS, "width_ratio", "shift"]
        )

    def _find(self, region: str | None) -> str:
        if region is None and len(self._notes) > 1:
            raise InputError(f"Name one of the fit's regions: {', '.join(self._notes)}.")
        return self.regions[0] if region is None else find(region, self._notes)

    def _region(self, region: str | None, **changes: Any) -> Region:
        name = self._find(region)
        study = replace(self._study, **{k: v for k, v in changes.items() if v is not None})
        rows = self.observations[self.observations.region == name]
        return Region(name, rows, self._origin.scheme(), study, self._notes[name].steps_per_year)

    def _values(self, name: str) -> Named:
        draws = self.posterior.sel(region=name)
        return {key: draws[key].values.ravel() for key in self._notes[name].meanings}

    def __repr__(self) -> str:
        basic = self.summary[self.summary.quantity == "R0"].set_index("region")
        lines = [
            f"  {display_name(str(name))}: R0 {row['median']:.3g} ({row.lower:.3g} to "
            f"{row.upper:.3g})  {row.warning}".rstrip()
            for name, row in basic.iterrows()
        ]
        lines += [f"  {display_name(name)}: failed: {why}" for name, why in self.failures.items()]
        return "\n".join([f"<Fit of {self._origin.name} by {self._study.method}>", *lines])


def check_until(region: Region) -> None:
    if region.study.until is not None and region.study.until < region.last_year:
        raise InputError(
            f"until is {region.study.until}, but {display_name(region.name)} has data to "
            f"{region.last_year}. To forecast from earlier data, use 'hivjax backtest'."
        )


def merged(fits: Sequence[Fit], **changes: Any) -> Fit:
    """Fits of different regions by one study, as one."""
    parts: dict[str, Any] = {name: _stacked([getattr(f, name) for f in fits]) for name in TABLES}
    for name in GROUPS:
        parts[name] = xr.concat([getattr(fit, name) for fit in fits], "region", join="outer")
    notes = {name: notes for fit in fits for name, notes in fit._notes.items()}
    return replace(fits[0], **parts, _notes=notes, **changes)


def only(fit: Fit, region: str) -> Fit:
    """One region's part of a fit."""
    parts: dict[str, Any] = {n: getattr(fit, n)[getattr(fit, n).region == region] for n in TABLES}
    parts |= {name: getattr(fit, name).sel(region=[region]) for name in GROUPS}
    return replace(fit, **parts, failures={}, _notes={region: fit._notes[region]})


def _stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([f for f in frames if len(f)] or frames[:1], ignore_index=True)
