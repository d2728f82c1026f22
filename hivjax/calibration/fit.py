"""`hivjax.fit`: from an observation table to a `Fit`, in four steps.

The steps, and the files that hold their details:
1. Prepare. `set_up.py` builds the model, `specification.py` decides what is fitted, and
   `region.py` turns each region's rows into priors, `inputs/` and `observations/`.
2. Optimise. `search.py` finds the mode of the numpyro model in `density.py`.
3. Sample. `hivjax.inference` runs HMC from there, in the coordinates of `posterior.py`.
4. Summarise. `results/assemble.py` solves the draws again and reduces them to tables.
"""

import os
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hivjax import runtime
from hivjax._xla.fingerprint import UnidentifiableError, fingerprint, source
from hivjax.calibration import pooling, search
from hivjax.calibration.region import Region
from hivjax.calibration.results import schema
from hivjax.calibration.results.assemble import assemble, summed
from hivjax.calibration.results.checkpoints import Checkpoints
from hivjax.calibration.results.fit import Fit, check_until, merged, only
from hivjax.calibration.results.model_record import ModelRecord
from hivjax.calibration.results.tables import QUANTILES
from hivjax.calibration.schedule import in_batches
from hivjax.calibration.search import Optimised
from hivjax.calibration.set_up import set_up
from hivjax.calibration.specification import Specification
from hivjax.calibration.study import Study
from hivjax.core.model import Model
from hivjax.ensembles import devices
from hivjax.errors import InputError, SolveError
from hivjax.inference import sampling
from hivjax.inference.sampling import Draws
from hivjax.inference.settings import Sampler
from hivjax.lazy import cached_property
from hivjax.progress import Progress, quiet
from hivjax.surveillance.regions import display_name

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_SEARCH_SHARE, _SAMPLING_SHARE = 0.1, 0.8  # of a region's progress bar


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
    device_kind, progress = devices.kind_of(device, scheduler), progress or quiet

    # 1. Prepare: build the model, and turn each region's rows into priors, inputs and observations.
    chosen, record, provenance = set_up(
        table,
        regions,
        model,
        options,
        method=method,
        seed=seed,
        preset=preset,
        free=free,
        varying=varying,
        priors=priors,
        fixed=fixed,
        until=until,
        pool=pool,
        solver=solver,
        sampler=sampler,
    )
    study = chosen[0].study
    must_all_fit = regions is not None or len(chosen) == 1 or study.pool
    prepared, failures = _prepare(chosen, must_all_fit=must_all_fit)
    to_fit = [region for region in prepared if not region.background.parts]
    to_sum = [region for region in prepared if region.background.parts]

    # 2 to 4. Optimise, sample and summarise: jointly, or each region by itself.
    fitter = _Fitter(chosen[0].specification, study, record, device_kind)
    fits: dict[str, Fit] = {}
    if study.pool:
        if isinstance(checkpoints, str | os.PathLike):
            warnings.warn(
                "A pooled fit is one posterior, so it keeps no checkpoints.", stacklevel=3
            )
        joint = _fit_jointly(fitter, to_fit, scheduler, progress)
        fits = {name: only(joint, name) for name in joint.regions}
        provenance["_pooled"] = joint._pooled
    else:
        for name, outcome in _fit_separately(fitter, to_fit, checkpoints, scheduler, progress):
            if isinstance(outcome, Fit):
                fits[name] = outcome
                progress(display_name(name), 1.0, outcome.summary.warning.iloc[0] or "done")
            else:
                failures[name] = outcome
                progress(display_name(name), 1.0, f"failed: {outcome}")

    # A country whose Spectrum file divides it into regions is the sum of their fits.
    for country in to_sum:
        if absent := [part for part in country.background.parts if part not in fits]:
            failures[country.name] = f"it is a sum of regions, and {absent[0]} was not fitted."
        else:
            with devices.using(device_kind):
                parts = [fits[part] for part in country.background.parts]
                fits[country.name] = summed(country, parts)
    if not fits:
        name, reason = next(iter(failures.items()))
        raise SolveError(f"Could not fit {display_name(name)}: {reason}")
    in_order = [fits[region.name] for region in chosen if region.name in fits]
    return merged(in_order, failures=failures, **provenance, _model=record, _study=study)


def _prepare(regions: list[Region], *, must_all_fit: bool) -> tuple[list[Region], dict[str, str]]:
    """The regions whose data are usable, and the reason for each of the others.

    This finds bad input before any long work starts. It raises if no region is left.
    """
    usable, errors = [], {}
    for region in regions:
        try:
            check_until(region)
            region.prepare()
        except InputError as error:
            errors[region.name] = error
        else:
            usable.append(region)
    if errors and (must_all_fit or not usable):
        raise next(iter(errors.values()))
    return usable, {name: str(error) for name, error in errors.items()}


def draw_posterior(
    regions: Sequence[Region], progress: Progress = quiet
) -> list[tuple[Region, Draws] | SolveError]:
    """Optimise and then sample each region. Its solver may be refined on the way."""
    for region in regions:
        progress(display_name(region.name), 0.0, "searching for the best fit")
    outcomes: dict[int, tuple[Region, Draws] | SolveError] = {}
    optimised: dict[int, Optimised] = {}
    for n, outcome in enumerate(search.find_optima(regions)):
        if isinstance(outcome, SolveError):
            outcomes[n] = outcome
        else:
            optimised[n] = outcome

    for group in search.group_by_shape({n: region for n, (region, _) in optimised.items()}):
        for n, draws in zip(group, _sample([optimised[n] for n in group], progress), strict=True):
            region = optimised[n][0]
            outcomes[n] = region, draws
            # A step length that suits the optimum may be unstable at the faster rates of the tails.
            if draws.faults and draws.failed_solves and not regions[n].changed_solver:
                with suppress(SolveError):
                    (again,) = draw_posterior([search.with_finer_solver(region)], progress)
                    outcomes[n] = search.or_raise(again)
    return [outcomes[n] for n in range(len(regions))]


def _sample(group: Sequence[Optimised], progress: Progress) -> list[Draws]:
    """Draws for regions of one shape: by HMC, or from the normal approximation at the optimum."""
    regions, optima = zip(*group, strict=True)
    study, batch = regions[0].study, search.batch_of(regions)
    generators = [region.random("draws") for region in regions]
    if study.method == "least-squares":
        return sampling.approximate(batch, [best for best, *_ in optima], generators)

    def report_each(task: str, share: float, doing: str) -> None:
        for region in regions:
            progress(display_name(region.name), _SEARCH_SHARE + _SAMPLING_SHARE * share, doing)

    def monitored(n: int, values: np.ndarray) -> list[np.ndarray]:
        return [search.basic_numbers(regions[n], values)]

    return sampling.sample(batch, optima, study.sampler, generators, monitored, report_each)


@dataclass(frozen=True)
class _Fitter:
    """Fits a batch of regions. A Dask worker receives it once, and so compiles only once."""

    specification: Specification
    study: Study
    record: ModelRecord
    device: str

    def __call__(self, batch: Sequence[Region], progress: Progress = quiet) -> list[Fit | str]:
        """Each region's fit, or the reason why it failed."""
        # A region that was sent to a worker has its own copy of the specification.
        shared = self.specification
        batch = [
            r if r.specification is shared else replace(r, specification=shared) for r in batch
        ]
        with devices.using(self.device):
            return [
                str(outcome) if isinstance(outcome, SolveError) else assemble(*outcome, self.record)
                for outcome in draw_posterior(batch, progress)
            ]

    @cached_property
    def _code_fingerprint(self) -> str:
        return fingerprint(source(), self.specification)

    def fingerprint(self, region: Region) -> str:
        """A hash of all that a region's result depends on: code, equations, data and settings."""
        settings = schema.study_to_json(self.study), schema.model_to_json(self.record)
        data = region.rows.to_csv(index=False), region.background.years_in_group
        try:
            prepared = region.prepared.priors, region.prepared.inputs
            return fingerprint(self._code_fingerprint, prepared, self.device, settings, data)[:24]
        except UnidentifiableError:
            return uuid.uuid4().hex[:24]  # it may have changed unseen, so it is never reused


def _fit_separately(
    fitter: _Fitter,
    regions: list[Region],
    checkpoints: str | os.PathLike[str] | Checkpoints | None,
    scheduler: str | None,
    progress: Progress,
) -> Iterator[tuple[str, Fit | str]]:
    """Each region's fit or failure, as it finishes. Those that have a checkpoint come first."""
    if checkpoints is not None and not isinstance(checkpoints, Checkpoints):
        checkpoints = Checkpoints(Path(checkpoints))
    fingerprints = {region.name: fitter.fingerprint(region) for region in regions}
    unfinished = []
    for region in regions:
        if checkpoints and (saved := checkpoints.find(fingerprints[region.name])):
            yield region.name, saved
        else:
            unfinished.append(region)
    run = fitter if scheduler else partial(fitter, progress=progress)
    for region, outcome in in_batches(run, unfinished, fitter.device, scheduler):
        if isinstance(outcome, Fit):
            name = region.name
            outcome._notes[name] = replace(outcome._notes[name], fingerprint=fingerprints[name])
            if checkpoints:
                checkpoints.keep(outcome, fingerprints[name])
        yield region.name, outcome


def _fit_jointly(
    fitter: _Fitter, regions: list[Region], scheduler: str | None, progress: Progress
) -> Fit:
    """One posterior for all the regions, with shared and partly pooled parameters."""
    if not 2 <= len(regions) <= pooling.MAX_REGIONS:
        raise InputError(
            f"Pooling takes from 2 to {pooling.MAX_REGIONS} regions, not {len(regions)}."
        )
    if scheduler is not None:
        raise InputError("A pooled fit is one posterior, so a scheduler cannot share it out.")
    task = f"{len(regions)} regions together"
    with devices.using(fitter.device):
        by_region, common = pooling.pooled_draws(regions, lambda _, *now: progress(task, *now))
        fits = [assemble(region, draws, fitter.record) for region, draws in by_region]
    pooled = tuple(
        {
            "quantity": prior.name,
            "typical": np.quantile(prior.at(means), QUANTILES).tolist(),
            "spread": float(np.median(spreads)),
        }
        for prior, means, spreads in common
    )
    progress(task, 1.0, "done")
    return merged(fits, _pooled=pooled)
