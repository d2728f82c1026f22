"""A region's draws of coordinates, turned into a `Fit`."""

import jax
import numpy as np
import xarray as xr

from hivjax.calibration import tables
from hivjax.calibration.cautions import cautions
from hivjax.calibration.likelihood import surprise
from hivjax.calibration.origin import Origin
from hivjax.calibration.posterior import Draws
from hivjax.calibration.priors import values_of
from hivjax.calibration.projection import Projection
from hivjax.calibration.region import Region
from hivjax.calibration.result import Fit, Notes
from hivjax.calibration.scheme import Named
from hivjax.calibration.search import fixed_step_curves, named, step_errors

PRIOR_DRAWS = 1000
_STEP_CHECKS = 40
_surprise = jax.jit(surprise)


def assemble(region: Region, draws: Draws, origin: Origin) -> Fit:
    chains, flat = len(draws.x), draws.x.reshape(-1, draws.x.shape[-1])
    meanings = {u.name: u.meaning for u in region.prepared.unknowns if u.spread}
    optimum = {name: float(v[0]) for name, v in named(region, draws.optimum.x[None]).items()}
    projection = tables.with_optimum(region, named(region, flat), optimum)

    control, effective = projection.numbers(
        np.arange(projection.count), np.array([region.last_year])
    )
    quantities = {"R0": projection.basic_numbers(), "Rc": control[:, 0], "Reff": effective[:, 0]}
    quantities |= {name: projection.values[name] for name in meanings}
    prior = _prior(region)
    fitted = tables.fitted(region, projection)
    goodness = tables.goodness(region, fitted)

    checked = np.unique(np.linspace(0, len(flat) - 1, _STEP_CHECKS).astype(int))
    errors = np.sort(step_errors(region, flat[checked], projection.curves[checked]))
    found = cautions(
        region, draws, (quantities["R0"], prior["R0"]), fitted, goodness,
        step_error=float(errors[int(0.9 * len(errors))]),
        unsolved=1 - float(projection.run.ok.mean()),
    )  # fmt: skip
    best = fixed_step_curves(region.problem, draws.optimum.x, region.data)
    notes = Notes(
        last_year=region.last_year,
        cautions=tuple(found),
        assumptions=region.prepared.assumptions,
        meanings=meanings,
        optimum=optimum,
        coordinates=tuple(draws.optimum.x.tolist()),
        steps_per_year=region.steps_per_year,
        aic=2 * (len(meanings) + float(_surprise(best, optimum, region.data.observed))),
        divergent=draws.divergent,
        failed_solves=draws.failed_solves,
    )
    summary = tables.summary(region, quantities, chains)
    return Fit(
        summary=summary.assign(warning="; ".join(caution.label for caution in found)),
        fitted=fitted,
        reproduction=tables.reproduction(region, projection),
        goodness=goodness,
        observations=region.rows,
        posterior=_dataset(region, {k: v[:-1] for k, v in quantities.items()}, chains),
        prior=_dataset(region, {name: prior[name] for name in ("R0", *meanings)}, 1),
        sample_stats=_dataset(region, draws.stats, chains),
        _notes={region.name: notes},
        _study=region.study,
        _origin=origin,
    )


def _prior(region: Region) -> Named:
    random, unknowns = region.random("prior"), region.prepared.unknowns
    z = random.standard_normal((PRIOR_DRAWS, len(unknowns)))
    values = {k: np.asarray(v) for k, v in values_of(unknowns, region.data.priors, z).items()}
    return values | {"R0": Projection(region, values, random).basic_numbers()}


def _dataset(region: Region, arrays: Named, chains: int) -> xr.Dataset:
    dims = ("chain", "draw", "region")
    dataset = xr.Dataset({k: (dims, v.reshape(chains, -1, 1)) for k, v in arrays.items()})
    counted = {dim: np.arange(size) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords(counted | {"region": np.array([region.name], object)})
