"""A fit: its tables, its draws, and what is needed to run them again."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax import runtime
from hivjax.calibration import uneven_risk
from hivjax.calibration.checks.cautions import NOT_CONVERGED, Caution, width_ratio
from hivjax.calibration.observations.series import KEYS
from hivjax.calibration.priors import Named
from hivjax.calibration.quantiles import finite_sorted, of_sorted
from hivjax.calibration.region import Region
from hivjax.calibration.results import tables
from hivjax.calibration.results.model_record import ModelRecord
from hivjax.calibration.results.projection import Members, Projection
from hivjax.calibration.results.summed import Summed
from hivjax.calibration.selection import Background
from hivjax.calibration.solver import Solver
from hivjax.calibration.study import Study, whole_number
from hivjax.core.calibration import check_uneven_risk
from hivjax.core.spectrum import Spectrum
from hivjax.ensembles.devices import using
from hivjax.errors import InputError
from hivjax.lazy import IMPORT_LOCK
from hivjax.rows import Rows
from hivjax.surveillance.regions import display_name, find
from hivjax.views import HasNotebookView

if TYPE_CHECKING:
    import arviz

TABLES = ("summary", "fitted", "reproduction", "goodness", "observations")
GROUPS = ("posterior", "prior", "sample_stats")
_SAME_CURVES = 1e-3  # of a series' peak: well above the differences between machines and solvers


@dataclass(frozen=True, kw_only=True)
class Notes:
    """What is known of one region's fit, beyond its tables and draws."""

    last_year: int
    cautions: tuple[Caution, ...]
    assumptions: tuple[str, ...]
    meanings: dict[str, str]
    optimum: dict[str, float]  # of every parameter, held ones included
    coordinates: tuple[float, ...]  # of the optimum
    steps_per_year: int  # of a fixed-step solver
    solver: str = "fixed"
    aic: float
    divergent: float
    failed_solves: int
    fingerprint: str = ""  # of all that the result depends on
    parts: tuple[str, ...] = ()  # the regions of which it is the sum
    years_in_group: dict[str, float] = field(default_factory=dict)
    uneven_risk: float = 0.0  # as the calibration had it


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(HasNotebookView):
    """The result of `hivjax.fit` or `hivjax.load`.

    Attributes:
        summary: R0, Rc, Reff and every fitted parameter, with 95% intervals. Rc and Reff are those
            of the last year with data.
        fitted: Each series by year: what was observed, and the fit's median and 95% band.
        reproduction: Rc and Reff by year, and the ratios of new infections to people with HIV
            and to their deaths from all causes.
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
    _model: ModelRecord
    _inputs: dict[str, str] = field(default_factory=dict)
    _notices: list[str] = field(default_factory=list)
    _pooled: tuple[dict[str, Any], ...] = ()
    _spectrum: dict[str, Spectrum] = field(default_factory=dict)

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

        `draws` are spaced evenly through the posterior; by default all are taken. Each takes the
        forecast's future steps of transmission's random walk, and any other `seed` gives new ones.
        """
        fitted_region = self._region(
            self._fitted_itself(region), until=until, seed=self._study.seed + seed
        )
        projection = self._projection(fitted_region)
        total = projection.count - 1  # the last is the optimum
        count = total if draws is None else whole_number(draws, "draws", 1, 10**6)
        chosen = np.arange(count) * total // count
        return projection.of_draws(chosen).members(until or fitted_region.final_year)

    @runtime.serial_blas()
    def forecast(self, until: int, *, device: str | None = None) -> "Fit":
        """The same fit with `fitted` and `reproduction` through `until`. Nothing is sampled."""
        study, fitted, reproduction = replace(self._study, until=until), [], []
        for name in self._notes:
            region = self._region(name, until=until)
            check_until(region)
            with using(device):
                projection = self._projection(region)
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
        summary = Rows.of(self.summary[self.summary.region == name])
        posterior_bands = dict(zip(summary.quantity, summary.tuples(*tables.BANDS), strict=True))
        rows, at = [], list(self.posterior.region.values).index(name)
        for quantity in ("R0", *self._notes[name].meanings):
            both = (d.variables[quantity].values[..., at] for d in (self.posterior, self.prior))
            after, before = map(finite_sorted, both)
            ends = of_sorted(before, tables.QUANTILES)
            if (before > 0).all() and (after > 0).all():
                after, before = np.log(after), np.log(before)
            moved = of_sorted(after, [0.5])[0] - of_sorted(before, [0.5])[0]
            shift = moved / (np.std(before) or np.inf) if len(before) else np.nan
            rows.append(
                (quantity, *ends, *posterior_bands[quantity], width_ratio(after, before), shift)
            )
        priors = [f"prior_{band}" for band in tables.BANDS]
        return pd.DataFrame(
            rows, columns=["quantity", *priors, *tables.BANDS, "width_ratio", "shift"]
        )

    def uneven_r0(self, spread: float | None = None) -> pd.DataFrame:
        """R0 with its 95% interval, allowing for differences in risk that the data cannot show.

        `spread` is the scale of their prior. By default it is the calibration's `uneven_risk`.
        """
        if spread is not None:
            check_uneven_risk(spread, "spread")
        rows = []
        for name, notes in self._notes.items():
            draws = self.posterior.R0.sel(region=name).values.ravel()
            scale = notes.uneven_risk if spread is None else spread
            rows.append((name, *uneven_risk.quantiles(draws, scale, tables.QUANTILES)))
        return pd.DataFrame(rows, columns=["region", *tables.BANDS])

    def to_arviz(self) -> "arviz.InferenceData | xr.DataTree":
        """The draws as ArviZ's own object: an `InferenceData` before ArviZ 1, then a `DataTree`."""
        with IMPORT_LOCK:
            import arviz

        groups = {name: getattr(self, name) for name in GROUPS if getattr(self, name).data_vars}
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return xr.DataTree.from_dict(groups)

    def _find(self, region: str | None) -> str:
        if region is None and len(self._notes) > 1:
            raise InputError(f"Name one of the fit's regions: {', '.join(self._notes)}.")
        return self.regions[0] if region is None else find(region, self._notes)

    def _fitted_itself(self, region: str | None) -> str:
        if parts := self._notes[name := self._find(region)].parts:
            raise InputError(
                f"{display_name(name)} is a sum of regions that were fitted apart, so it has no "
                f"parameters of its own. Name one of them: {', '.join(parts)}."
            )
        return name

    def _projection(self, region: Region) -> Projection:
        if parts := region.background.parts:
            part_regions = (self._region(part, until=region.final_year) for part in parts)
            return Summed(region, list(map(self._projection, part_regions)))
        optimum = self._notes[region.name].optimum
        return tables.with_optimum(region, self._values(region.name), optimum)

    def _region(self, region: str | None, **changes: Any) -> Region:
        name = self._find(region)
        rows = self.observations[self.observations.region == name]
        notes = self._notes[name]
        known = Background(self._spectrum.get(name), notes.years_in_group, notes.parts)
        solver = Solver(notes.solver, notes.steps_per_year)
        specification = self._model.specification()
        as_fitted = Region(name, rows, specification, self._study, solver, background=known)
        self._check_model(as_fitted)
        overrides = {key: value for key, value in changes.items() if value is not None}
        return replace(as_fitted, study=replace(self._study, **overrides))

    def _check_model(self, region: Region) -> None:
        """Raise `InputError` if the model has changed since the fit, or warn if it was replaced.

        A user's model may read files or variables that have changed since it was fitted.

        No hash of its source can tell, so the fit's curves are computed again and compared.
        """
        record, model = self._model, region.specification.model
        if record.is_certain(model) or record.checked.get(region.name) is model:
            return
        if region.background.parts:  # each of them is checked when it is used
            return
        stored = self.fitted[self.fitted.region == region.name]
        again = tables.fitted(region, self._projection(region))
        both = stored.merge(again, on=["year", *KEYS], suffixes=("", "_again"))
        scale = both.groupby(list(KEYS))["median"].transform("max")
        if (
            ~((both.median_again - both["median"]).abs() <= _SAME_CURVES * scale) & (scale > 0)
        ).any():
            problem = (
                f"The model {model.name} has changed since it was fitted, or a file or variable "
                f"that it reads has: it no longer gives the fit's curves for "
                f"{display_name(region.name)}."
            )
            if not record.was_replaced:
                raise InputError(f"{problem} Restore it, or fit again.")
            warnings.warn(f"{problem} Results from it do not follow the data.", stacklevel=2)
        record.checked[region.name] = model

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
        return "\n".join([f"<Fit of {self._model.name} by {self._study.method}>", *lines])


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
        parts[name] = _side_by_side([getattr(fit, name) for fit in fits])
    notes = {name: notes for fit in fits for name, notes in fit._notes.items()}
    files = {name: file for fit in fits for name, file in fit._spectrum.items()}
    return replace(fits[0], **parts, _notes=notes, _spectrum=files, **changes)


def only(fit: Fit, region: str) -> Fit:
    """One region's part of a fit."""
    parts: dict[str, Any] = {n: getattr(fit, n)[getattr(fit, n).region == region] for n in TABLES}
    parts |= {name: getattr(fit, name).sel(region=[region]) for name in GROUPS}
    files = {name: file for name, file in fit._spectrum.items() if name == region}
    return replace(fit, **parts, failures={}, _notes={region: fit._notes[region]}, _spectrum=files)


def labelled(arrays: Mapping[str, np.ndarray], regions: Sequence[str]) -> xr.Dataset:
    """Return arrays with the axes (chain, draw, region) as an xarray dataset."""
    dims = ("chain", "draw", "region")
    sizes = next(iter(arrays.values())).shape[:2] if arrays else ()
    counted = {dim: np.arange(size) for dim, size in zip(dims, sizes, strict=False)}
    labels = counted | {"region": np.array(regions, object)}
    return xr.Dataset({name: xr.Variable(dims, values) for name, values in arrays.items()}, labels)


def _side_by_side(datasets: Sequence[xr.Dataset]) -> xr.Dataset:
    """Concatenate datasets along the region axis, with NaN where a region lacks a variable."""
    names = [str(name) for dataset in datasets for name in dataset.region.values]
    examples = {k: v for d in datasets for k, v in d.variables.items() if k not in d.coords}

    def column(dataset: xr.Dataset, name: Hashable) -> np.ndarray:
        shape = (*examples[name].shape[:2], dataset.sizes["region"])
        return dataset.variables[name].values if name in dataset else np.full(shape, np.nan)

    variables = {
        name: (example.dims, np.concatenate([column(d, name) for d in datasets], axis=-1))
        for name, example in examples.items()
    }
    # As objects: an array of text has a fixed width, and would cut longer names.
    return xr.Dataset(variables, dict(datasets[0].coords) | {"region": np.array(names, object)})


def _stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([f for f in frames if len(f)] or frames[:1], ignore_index=True)
