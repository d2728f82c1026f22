"""Many runs of one model, all kept in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hivjax import runtime
from hivjax.core.equations import with_current_model
from hivjax.core.model import Model
from hivjax.ensembles import devices
from hivjax.ensembles.cluster import run_each
from hivjax.ensembles.job import ALIGNMENT, checked_job
from hivjax.ensembles.members import Members, members_of
from hivjax.ensembles.precision import check_precision
from hivjax.ensembles.solving import Solved, solve_part
from hivjax.solvers import request
from hivjax.solvers.plan import EXTINCT
from hivjax.solvers.status import ENSEMBLE_RTOL, MAX_STEPS


@with_current_model
def ensemble(
    model: Model,
    times: Any,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    outputs: Sequence[str] | None = None,
    rtol: float = ENSEMBLE_RTOL,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    stiff: bool | None = None,
    device: str | None = None,
    precision: str = "float64",
    unroll: bool | None = None,
    stochastic: bool = False,
    seed: int = 0,
    members: int | None = None,
) -> xr.Dataset:
    """Run a model for many members at once, on all cores or all GPUs.

    The arguments are those of `simulate`, but any parameter, field of a curve or initial
    compartment may have a leading axis with one value for each member, and `params` may be a
    `design`. For more members than memory holds, use `stream`.

    Args:
        stiff: Solve again, with an implicit solver, the members that run out of steps. By
            default, in models of up to 200 states.
        device: `cpu` or `cuda`. By default, the best that is found.
        precision: `float32` raises `rtol` to at least 1e-5, and warns if a sample of members
            differs from `float64` by more than 0.1% of a trajectory's peak.
        unroll: Write the solver's stages out, which runs faster and compiles more slowly. By
            default, for 1,024 members or more.
        stochastic: Move whole people at random along the flows. A member's path depends on `seed`
            and its index. A fraction of a person at the start is one person with that chance.
        members: How many, where no array or design says: the repeats of a stochastic run.

    Returns:
        One variable an output, with dimensions `(member, time)`, then any `stage` and strata.
        A member with an impossible value, or whose solve failed, is NaN throughout, has `ok` false
        and a `reason`. It does not affect the others. A stochastic run adds `extinct`, which is 1
        where a member has nobody infected, and its mean `extinction` at each time.

    Example:
        >>> import hivjax
        >>> members = {"mu": [0.01, 0.02, -1.0]}
        >>> runs = hivjax.ensemble(hivjax.model("ale"), [0, 5], members, outputs=["plhiv"])
        >>> runs.plhiv.shape, runs.ok.values.tolist()
        ((3, 2), [True, True, False])
    """
    everyone, kind = members_of(model, params, initial, preset, members), devices.kind_of(device)
    size, threads = len(everyone), devices.threads(kind)
    job = checked_job(
        model,
        times,
        outputs,
        size,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        stiff=stiff,
        device=kind,
        precision=precision,
        stochastic=stochastic,
        seed=seed,
        unroll=unroll,
    )
    runtime.check_memory(size * (job.member_bytes + 9), "The results")
    # On a CPU, several chunks a thread let the threads finish together.
    shares = 4 * threads if kind == "cpu" else len(devices.found(kind))
    least = job.chunk // 2 if stochastic and kind == "cpu" else ALIGNMENT
    job = replace(job, size=min(job.chunk, -(-size // (shares * least)) * least))
    check_precision(job, everyone)
    results = job.allocate(size)

    def solve(part: Members) -> Solved:
        rows = {name: array[part.start : part.stop] for name, array in results.items()}
        return solve_part(job, part, part.start // job.size, into=rows)

    ok, reason = np.empty(size, bool), np.full(size, "", object)
    for part, solved in run_each(solve, everyone.chunks(job.size), threads=threads):
        ok[part.start : part.stop] = solved.ok
        for member in np.flatnonzero(~solved.ok).tolist():
            reason[part.start + member] = solved.reason(member)
    dataset = request.labelled(model, job.times, results, ("member", "time"))
    if stochastic:
        chance = results[EXTINCT][ok].sum(axis=0, dtype=float) / (ok.sum() or np.nan)
        dataset = dataset.assign(extinction=("time", chance)).assign_attrs(seed=seed)
    return dataset.assign(ok=("member", ok), reason=xr.Variable("member", reason, fastpath=True))
