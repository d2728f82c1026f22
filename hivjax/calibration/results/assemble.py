"""The last step of a fit: turns a region's draws into a `Fit`, with its tables and warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from hivjax.calibration import search
from hivjax.calibration.checks.cautions import CHANGED_OVER, about_reported, cautions
from hivjax.calibration.posterior import log_likelihood
from hivjax.calibration.priors import Named
from hivjax.calibration.region import Region
from hivjax.calibration.results import tables
from hivjax.calibration.results.fit import Fit, Notes, labelled, merged
from hivjax.calibration.results.model_record import ModelRecord
from hivjax.calibration.results.projection import Projection
from hivjax.calibration.results.summed import SUMMED, Summed
from hivjax.core.spectrum import Spectrum
from hivjax.inference.sampling import Draws
from hivjax.rows import Rows
from hivjax.surveillance.regions import display_name

PRIOR_DRAWS = 1000
_STEP_CHECKS = 31


def assemble(region: Region, draws: Draws, record: ModelRecord) -> Fit:
    """Return the `Fit` of one region, by solving its draws again and reducing them to tables."""
    chains, priors = len(draws.x), region.prepared.priors
    meanings = {prior.name: prior.meaning for prior in priors if prior.scale}
    optimum = {p.name: float(v) for p, v in zip(priors, draws.optimum.values, strict=True)}
    projection = tables.with_optimum(region, search.named(region, draws.values), optimum)

    quantities = _numbers(region, projection) | {name: projection.values[name] for name in meanings}
    prior = _prior(region)
    fitted = tables.fitted(region, projection)
    goodness = tables.goodness(region, rows := Rows.of(fitted))

    flat = draws.x.reshape(-1, len(priors))
    checked = np.unique(np.linspace(0, len(flat) - 1, _STEP_CHECKS).astype(int))
    errors = np.sort(search.step_errors(region, flat[checked], projection.curves[checked]))
    all_cautions = cautions(
        region,
        draws,
        (quantities["R0"], prior["R0"]),
        rows,
        Rows.of(goodness),
        step_error=float(errors[int(0.9 * len(errors))]),
        unsolved=float(np.isnan(projection.curves[:, 0, -1]).mean()),
    )
    reported_notes, reported_cautions = about_reported(region, projection, prior)
    all_cautions += reported_cautions
    best = search.evaluated(region, draws.optimum.x[None])
    notes = Notes(
        last_year=region.last_year,
        cautions=tuple(all_cautions),
        assumptions=(*region.prepared.assumptions, *reported_notes, *_about_the_fit(region)),
        meanings=meanings,
        optimum=optimum,
        coordinates=tuple(draws.optimum.x.tolist()),
        solver=region.solver.kind,
        steps_per_year=region.solver.steps_per_year,
        aic=2 * (len(meanings) - log_likelihood(priors, best)),
        divergent=draws.divergent,
        failed_solves=draws.failed_solves,
        years_in_group=region.background.years_in_group,
        uneven_risk=region.specification.calibration.uneven_risk,
    )
    summary = tables.summary(region, quantities, chains)
    return Fit(
        summary=summary.assign(warning="; ".join(caution.label for caution in all_cautions)),
        fitted=fitted,
        reproduction=tables.reproduction(region, projection),
        goodness=goodness,
        observations=region.rows,
        posterior=_dataset(region, {k: v[:-1] for k, v in quantities.items()}, chains),
        prior=_dataset(region, {name: prior[name] for name in ("R0", *meanings)}, 1),
        sample_stats=_dataset(region, draws.stats, chains),
        _notes={region.name: notes},
        _study=region.study,
        _model=record,
        _spectrum=_file_of(region),
    )


def summed(region: Region, parts: Sequence[Fit]) -> Fit:
    """The fit of a country, as the sum of the fits of its regions."""
    combined = merged(parts)
    projection = combined._projection(region)
    assert isinstance(projection, Summed)
    quantities, chains = _numbers(region, projection), combined.posterior.sizes["chain"]
    fitted, part_notes = tables.fitted(region, projection), list(combined._notes.values())
    all_cautions = tuple(
        replace(caution, text=f"{display_name(name)}: {caution.text}")
        for name, notes in combined._notes.items()
        for caution in notes.cautions
    )
    common = [
        text for text in part_notes[0].assumptions if all(text in n.assumptions for n in part_notes)
    ]
    notes = replace(
        part_notes[0],
        last_year=max(notes.last_year for notes in part_notes),
        cautions=all_cautions,
        meanings={},
        assumptions=(SUMMED.format(", ".join(combined.regions)), *common),
        optimum={},
        coordinates=(),
        aic=sum(notes.aic for notes in part_notes),
        divergent=max(notes.divergent for notes in part_notes),
        failed_solves=sum(n.failed_solves for n in part_notes),
        fingerprint="",
        parts=tuple(combined.regions),
    )
    labels = "; ".join(dict.fromkeys(caution.label for caution in all_cautions))
    stats = {
        str(name): v.values.max(axis=-1) for name, v in combined.sample_stats.data_vars.items()
    }
    return replace(
        combined,
        summary=tables.summary(region, quantities, chains).assign(warning=labels),
        fitted=fitted,
        reproduction=tables.reproduction(region, projection),
        goodness=tables.goodness(region, Rows.of(fitted)),
        observations=region.rows,
        posterior=_dataset(region, {k: v[:-1] for k, v in quantities.items()}, chains),
        prior=_dataset(
            region, {"R0": combined.prior.R0.values @ projection.population_shares()}, 1
        ),
        sample_stats=_dataset(region, stats, chains),
        _notes={region.name: notes},
        _spectrum=_file_of(region),
    )


def _numbers(region: Region, projection: Projection) -> Named:
    """Return the draws of R0, and of Rc and Reff in the last year of data."""
    last = projection.numbers(np.arange(projection.count), np.array([region.last_year]))
    return {"R0": projection.basic_numbers(), "Rc": last[0][:, 0], "Reff": last[1][:, 0]}


def _file_of(region: Region) -> dict[str, Spectrum]:
    return {region.name: file} if (file := region.background.spectrum) else {}


def _about_the_fit(region: Region) -> Iterator[str]:
    """Yield notes on any duplicate series that were left out, and on any change of solver."""
    if region.duplicate_series:
        yield (
            "All-age series that repeat an adult one are not fitted a second time. Their curves "
            "are the adults', times the data's own ratio."
        )
    if region.solver != (first := replace(region, changed_solver=None).solver):
        yield (
            f"{CHANGED_OVER} {region.solver}, because with {first} it was not accurate "
            f"to {search.STEP_ERROR:.0%}."
        )


def _prior(region: Region) -> Named:
    """Return draws from the prior of each parameter, with the R0 that they imply."""
    random = region.random("prior")
    values = {prior.name: prior.draws(random, PRIOR_DRAWS) for prior in region.prepared.priors}
    return values | {"R0": Projection(region, values, random).basic_numbers()}


def _dataset(region: Region, arrays: Named, chains: int) -> xr.Dataset:
    return labelled({k: v.reshape(chains, -1, 1) for k, v in arrays.items()}, [region.name])
