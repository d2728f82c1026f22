"""`hivjax.fit`: from an observation table to a `Fit`."""

import os
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hivjax import runtime
from hivjax._xla.fingerprint import UnidentifiableError, fingerprint, source
from hivjax.calibration import estimate, pooling
from hivjax.calibration.region import Region
from hivjax.calibration.results import schema
from hivjax.calibration.results.assemble import assemble, summed
from hivjax.calibration.results.checkpoints import Checkpoints
from hivjax.calibration.results.fit import Fit, check_until, merged, only
from hivjax.calibration.results.model_record import ModelRecord
from hivjax.calibration.results.tables import QUANTILES
from hivjax.calibration.schedule import in_batches
from hivjax.calibration.set_up import set_up
from hivjax.calibration.specification import Specification
from hivjax.calibration.study import Study
from hivjax.core.model import Model
from hivjax.ensembles import devices
from hivjax.errors import InputError, SolveError
from hivjax.inference.settings import Sampler
from hivjax.lazy import cached_property
from hivjax.progress import Progress, quiet
from hivjax.surveillance.regions import display_name

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@runtime.serial_blas()
def fit(
    table: pd.DataFrame | None = None,
    regions: str | Sequence[str] | None = None,
    model: Model | str | os.PathLike[str] = "staged_art",
    method: str = "nuts",
    seed: int = 0,
    *,
    options: Mapping[str, Any] | None = None,
    preset: str | None = None,
    free: Sequence[str] | None = None,
    varying: Sequence[str] | None = None,
    priors: "Mapping[str, tuple[float, float] | Distribution] | None" = None,
    fixed: Mapping[str, float] | None = None,
    until: int | None = None,
    pool: bool = False,
    solver: str = "auto",
    sampler: Sampler | None = None,
    device: str | None = None,
    checkpoints: str | os.PathLike[str] | Checkpoints | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Fit a model to each region's surveillance data.

    Args:
        table: An observation table, as from `read_surveillance`. By default, the embedded data.
        regions: Codes or names. By default, every region that has something to fit.
        model: A built-in's name, a Python file, or a `Model`. `options` go to a name or a file.
        method: "nuts" for the posterior, by Hamiltonian Monte Carlo, or "least-squares" for its
            mode and rough intervals.
        free: The model's parameters to fit; the others keep their defaults or the preset's values.
        varying: Parameters to fit as smooth curves of time, beyond those that the model declares.
        priors: For any parameter, a numpyro distribution, or the range `(low, high)` that holds
            95% of its prior.
        fixed: Values at which to hold parameters.
        until: The last year to project to.
        pool: Fit the regions jointly, with shared natural history and partly pooled transmission.
        sampler: Its settings. By default, those that suit the model.
        solver: "fixed", or diffrax's "adaptive" or "stiff". "auto" starts with fixed steps, and
            changes over if they are not accurate.
        device: "cpu" or "cuda". By default, the best that is found.
        checkpoints: A folder in which each finished region is kept, and looked for before fitting.
        scheduler: The address of a Dask scheduler whose workers fit the regions.
        progress: Called with a region's name, the share done, and what is being done.

    Returns:
        A `Fit`. Check its `converged` and `warnings`. Among several regions, one that cannot be
        fitted is listed in `failures` and does not stop the others.

    Example:
        >>> import hivjax
        >>> fit = hivjax.fit(regions="ZAF", model="ale", method="least-squares")
        >>> fit.converged, fit.last_year("South Africa")
        (True, 2014)
        >>> fit.summary.quantity[:3].tolist()
        ['R0', 'Rc', 'Reff']
    """
    kind, report = devices.kind_of(device, scheduler), progress or quiet
    chosen, record, read = set_up(
        table, regions, model, options, method=method, seed=seed, preset=preset, free=free,
        varying=varying, priors=priors, fixed=fixed, until=until, pool=pool, solver=solver,
        sampler=sampler,
    )  # fmt: skip
    work, study = _Work(chosen[0].specification, chosen[0].study, record, kind), chosen[0].study
    strict = regions is not None or len(chosen) == 1 or study.pool
    checked, failures = _checked_regions(chosen, strict=strict)
    waiting, done = [region for region in checked if not region.background.parts], {}
    if study.pool:
        if isinstance(checkpoints, str | os.PathLike):
            warnings.warn(
                "A pooled fit is one posterior, so it keeps no checkpoints.", stacklevel=3
            )
        jointly = _fit_jointly(work, waiting, scheduler, report)
        done, read["_pooled"] = {k: only(jointly, k) for k in jointly.regions}, jointly._pooled

    alone = () if study.pool else _outcomes(work, waiting, checkpoints, scheduler, report)
    for name, outcome in alone:
        if isinstance(outcome, Fit):
            done[name] = outcome
            report(display_name(name), 1.0, outcome.summary.warning.iloc[0] or "done")
        else:
            failures[name] = outcome
            report(display_name(name), 1.0, f"failed: {outcome}")
    for country in (region for region in checked if region.background.parts):
        if absent := [part for part in country.background.parts if part not in done]:
            failures[country.name] = f"it is a sum of regions, and {absent[0]} was not fitted."
        else:
            with devices.using(kind):
                done[country.name] = summed(country, [done[k] for k in country.background.parts])
    if not done:
        name, reason = next(iter(failures.items()))
        raise SolveError(f"Could not fit {display_name(name)}: {reason}")
    fits = [done[region.name] for region in chosen if region.name in done]
    return merged(fits, failures=failures, **read, _model=record, _study=study)


@dataclass(frozen=True)
class _Work:
    """Fits a batch of regions. It is sent to workers whole, so that each compiles only once."""

    specification: Specification
    study: Study
    record: ModelRecord
    device: str

    def __call__(self, batch: Sequence[Region], report: Progress = quiet) -> list[Fit | str]:
        # A region that was sent to a worker brought a copy of the specification.
        own = self.specification
        batch = [r if r.specification is own else replace(r, specification=own) for r in batch]
        with devices.using(self.device):
            return [
                str(found) if isinstance(found, SolveError) else assemble(*found, self.record)
                for found in estimate.drawn(batch, report)
            ]

    @cached_property
    def _code(self) -> str:
        return fingerprint(source(), self.specification)

    def fingerprint(self, region: Region) -> str:
        """Of all that a region's result depends on: the code, its equations, data and settings."""
        settings = schema.study_to_json(self.study), schema.model_to_json(self.record)
        data = region.rows.to_csv(index=False), region.background.years_in_group
        try:
            priors = region.prepared.priors, region.prepared.inputs
            return fingerprint(self._code, priors, self.device, settings, data)[:24]
        except UnidentifiableError:
            return uuid.uuid4().hex[:24]  # it may have changed unseen, so it is never reused


def _checked_regions(chosen: list[Region], *, strict: bool) -> tuple[list[Region], dict[str, str]]:
    """Finds bad input before any long work. It stops the fit if `strict`, or if none is left."""
    regions, refused = [], {}
    for region in chosen:
        try:
            check_until(region)
            if region.prepared:
                regions.append(region)
        except InputError as error:
            refused[region.name] = error
    if refused and (strict or not regions):
        raise next(iter(refused.values()))
    return regions, {name: str(error) for name, error in refused.items()}


def _fit_jointly(
    work: _Work, regions: list[Region], scheduler: str | None, report: Progress
) -> Fit:
    if not 2 <= len(regions) <= pooling.MOST_REGIONS:
        raise InputError(
            f"Pooling takes from 2 to {pooling.MOST_REGIONS} regions, not {len(regions)}."
        )
    if scheduler is not None:
        raise InputError("A pooled fit is one posterior, so a scheduler cannot share it out.")
    task = f"{len(regions)} regions together"
    with devices.using(work.device):
        each, common = pooling.pooled_draws(regions, lambda _, *now: report(task, *now))
        fits = [assemble(region, draws, work.record) for region, draws in each]
    pooled = tuple(
        {
            "quantity": prior.name,
            "typical": np.quantile(prior.at(means), QUANTILES).tolist(),
            "spread": float(np.median(spreads)),
        }
        for prior, means, spreads in common
    )
    report(task, 1.0, "done")
    return merged(fits, _pooled=pooled)


def _outcomes(
    work: _Work,
    regions: list[Region],
    checkpoints: str | os.PathLike[str] | Checkpoints | None,
    scheduler: str | None,
    report: Progress,
) -> Iterator[tuple[str, Fit | str]]:
    if checkpoints is not None and not isinstance(checkpoints, Checkpoints):
        checkpoints = Checkpoints(Path(checkpoints))
    fingerprints, fresh = {region.name: work.fingerprint(region) for region in regions}, []
    for region in regions:
        if checkpoints and (kept := checkpoints.find(fingerprints[region.name])):
            yield region.name, kept
        else:
            fresh.append(region)
    run = work if scheduler else lambda batch: work(batch, report)
    for region, outcome in in_batches(run, fresh, work.device, scheduler):
        if isinstance(outcome, Fit):
            name = region.name
            outcome._notes[name] = replace(outcome._notes[name], fingerprint=fingerprints[name])
            if checkpoints:
                checkpoints.keep(outcome, fingerprints[name])
        yield region.name, outcome
