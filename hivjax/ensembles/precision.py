"""Warns if float32, or a stochastic run's whole units, are too coarse for a run."""

import math
import warnings
from dataclasses import replace

import numpy as np

from hivjax.core.model import Model
from hivjax.ensembles import devices
from hivjax.ensembles.job import Job
from hivjax.ensembles.members import Members
from hivjax.ensembles.solving import device_for, solve_setting
from hivjax.errors import InputError

FLOAT32_AGREEMENT = 1e-3  # with float64, as a share of a trajectory's peak
FLOAT32_SAMPLE = 64


class PrecisionWarning(UserWarning):
    """A sample of members gave other results in float32, or a stochastic run's unit is coarse."""


def check_precision(job: Job, members: Members) -> float | None:
    """The largest difference between float32 and float64 in a sample. Warns if it is large."""
    if job.stochastic:
        _check_countable(job, members)
    if job.precision == "float64" or job.stochastic:
        return None
    sample = members.sample(job.model, FLOAT32_SAMPLE)
    here = replace(job, device=job.device if devices.found(job.device) else "cpu")
    finer = replace(here, precision="float64", rtol=min(job.rtol, 1e-7), size=FLOAT32_SAMPLE)
    rough, exact = (
        solve_setting(variant, sample, range(sample.members() or 1), device_for(variant, 0))
        for variant in (here, finer)
    )
    both, worst = exact.ok & rough.ok, math.inf if (exact.ok & ~rough.ok).any() else 0.0
    for name in job.outputs:
        values, ours = (np.asarray(solved.values[name])[both] for solved in (exact, rough))
        peak = np.abs(values).max(axis=1, keepdims=True)
        worst = np.max(np.abs(ours - values) / np.where(peak > 0, peak, 1.0), initial=worst)
    if worst > FLOAT32_AGREEMENT:
        warnings.warn(precision_complaint(worst), PrecisionWarning, stacklevel=3)
    return float(worst)


def precision_complaint(difference: float) -> str:
    how = (
        f"differs from float64 by up to {difference:.2%} of a trajectory's peak"
        if difference < math.inf
        else "fails for members that float64 solves"
    )
    return f"In a sample of members, float32 {how}. Use float64, or tighten the tolerances."


def unit_complaint(model: Model) -> str | None:
    if model.unit == "people":
        return None
    return (
        f"{model.name} counts in {model.unit}, and a stochastic run moves whole units, so chance "
        "plays a larger part than it would among single people."
    )


def _check_countable(job: Job, members: Members) -> None:
    shapes, most = job.model.shapes, 2 ** (np.finfo(job.precision).nmant + 1)
    people = sum(x.sum(tuple(range(-len(shapes[n]), 0))) for n, x in members.initial.items())
    largest = np.max(people, initial=0, where=np.isfinite(people))
    if largest > most:
        raise InputError(
            f"{job.precision} holds whole numbers up to {most:,}, and the population starts at "
            f"{largest:,.0f}. " + ("Use float64." if most < 2**53 else "Use a deterministic run.")
        )
    if complaint := unit_complaint(job.model):
        warnings.warn(complaint, PrecisionWarning, stacklevel=4)
