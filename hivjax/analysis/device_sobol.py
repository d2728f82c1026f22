"""The runs of a Sobol analysis, drawn and solved on the GPUs, with their outputs left there."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis.response import model_output
from hivjax.analysis.sobol import paired_design, radial
from hivjax.core.setting import Setting
from hivjax.ensembles import devices
from hivjax.ensembles.cluster import run_each
from hivjax.ensembles.device_designs import chunk_on
from hivjax.ensembles.job import checked_job
from hivjax.ensembles.solving import device_for, solve_setting
from hivjax.solvers.status import ENSEMBLE_RTOL, MAX_STEPS


def radial_responses(
    setting: Setting,
    output: str,
    ends: np.ndarray,
    ranges: Mapping[str, tuple[float, float]],
    points: int,
    seed: int,
) -> tuple[jax.Array, list[str]]:
    """`output` at the end, laid out as `radial_design` is; and the reason for each failure."""
    name, runs, paired = model_output(output), len(ranges) + 2, paired_design(ranges, points, seed)
    job = checked_job(
        setting.model,
        ends,
        [name],
        points * runs,
        rtol=ENSEMBLE_RTOL,
        atol=None,
        max_steps=MAX_STEPS,
        stiff=None,
        device="cuda",
        precision="float64",
    )
    step = max(job.chunk // runs, 1)

    def solve(first: int) -> tuple[jax.Array, list[str]]:
        device, count = device_for(job, first // step), min(step, points - first)
        varied = radial(chunk_on(device, paired, first, first + count), list(ranges), jnp)
        params = setting.params | {key: values.ravel() for key, values in varied.items()}
        solved = solve_setting(job, replace(setting, params=params), range(count * runs), device)
        final = solved.values[name][:, -1].reshape(count, runs, -1).sum(axis=2)
        reasons = [solved.reason(member) for member in np.flatnonzero(~solved.ok).tolist()]
        return jax.device_put(final, device_for(job, 0)), reasons

    chunks = run_each(solve, range(0, points, step), threads=devices.threads("cuda"), ordered=True)
    values, reasons = zip(*(result for _, result in chunks), strict=True)
    return jnp.concatenate(values), [
        reason for chunk_reasons in reasons for reason in chunk_reasons
    ]
