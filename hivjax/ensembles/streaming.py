"""Ensembles of any size: members are made, solved and summarised chunk by chunk."""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hivjax import runtime
from hivjax.core.curves import as_numbers
from hivjax.core.dynamics import COUNTERS
from hivjax.core.equations import with_current_model
from hivjax.core.model import BY_STRATUM, Model
from hivjax.ensembles import devices
from hivjax.ensembles.checkpoint import Checkpoint, Gathered
from hivjax.ensembles.cluster import run_each
from hivjax.ensembles.job import Job, checked_job
from hivjax.ensembles.members import Members, members_of
from hivjax.ensembles.precision import check_precision
from hivjax.ensembles.reduction import Arrays, PerMember, Reduction
from hivjax.ensembles.solving import varied_numbers
from hivjax.ensembles.summaries import QUANTILE_ERROR
from hivjax.errors import InputError, cannot
from hivjax.lazy import IMPORT_LOCK
from hivjax.locks import locked_folder
from hivjax.solvers import request
from hivjax.solvers.plan import EXTINCT
from hivjax.solvers.status import ENSEMBLE_RTOL, MAX_STEPS

OUTPUTS = ("population", "plhiv", "new_infections", "aids_deaths")
QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
SAVE_SECONDS = 5.0
_MAX_BUCKETS = 8192  # in a cell whose values span a factor of 256
_STATISTICS = {"mean": "mean", "variance": "variance", "min": "lowest", "max": "highest"}


@with_current_model
def stream(
    model: Model,
    times: Any,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    outputs: Sequence[str] = OUTPUTS,
    quantiles: Sequence[float] = QUANTILES,
    per_member: PerMember | None = None,
    store: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    rtol: float = ENSEMBLE_RTOL,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    stiff: bool | None = None,
    device: str | None = None,
    precision: str = "float64",
    stochastic: bool = False,
    seed: int = 0,
    members: int | None = None,
) -> xr.Dataset:
    """`ensemble`, keeping summaries instead of trajectories. With a `design`, memory stays flat.

    The result does not depend on the number of threads or workers, nor on interruptions.

    Args:
        per_member: A JAX function from one member's `{output: array}`, time first, to a dict of
            values to keep for every member.
        store: The path of a Zarr store for every trajectory.
        checkpoint: A folder in which to save progress. The same call continues from it.
        scheduler: The address of a Dask scheduler whose workers solve the chunks, on their CPUs
            unless `device` says otherwise.
        progress: Called with the number of members done, and of all members.

    Returns:
        For an output `A`, its quantiles `A`, with dimensions `(quantile, time)` and within 0.1% of
        the exact ones; and `A_mean`, `A_variance`, `A_min` and `A_max`. These leave out the members
        that failed: the attributes `members`, `left_out` and `reasons` say how many, and why. The
        values of `per_member`, and with them `ok`, have the dimension `member`. A stochastic run
        adds `extinction`: the share of members with nobody infected, at each time.

    Example:
        >>> import hivjax
        >>> model, members = hivjax.model("ale"), hivjax.design({"mu": (0.01, 0.03)}, 64)
        >>> summary = hivjax.stream(model, [0, 5], members, outputs=["plhiv"], quantiles=[0.5])
        >>> summary.plhiv.dims, summary.plhiv_mean.dims, summary.left_out
        (('quantile', 'time'), ('time',), 0)
    """
    everyone = members_of(model, params, initial, preset, members)
    kind, size = devices.kind_of(device, scheduler), len(everyone)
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
    )
    levels = _checked_levels(quantiles)
    reduction = Reduction(job, per_member, keeps_trajectories=store is not None)
    columns = _checked_columns(reduction, size)
    difference = check_precision(job, everyone)
    mark = reduction.fingerprint(everyone) if store or checkpoint else ""
    threads = 1 if scheduler else devices.threads(kind)

    with ExitStack() as held:
        with _writing():
            if checkpoint is not None:
                held.enter_context(locked_folder(Path(checkpoint)))
            saved = None if checkpoint is None else Checkpoint(Path(checkpoint), mark)
            gathered = saved.load() if saved else Gathered()
            disk = None if store is None else _store(Path(store), job, everyone, mark)
            if disk and disk.fresh:
                gathered = Gathered()  # the trajectories of the members done are gone
            kept = {
                name: saved.column(*example, fresh=not gathered.done)
                if saved
                else np.empty(*example)
                for name, example in columns.items()
            }
        report = progress or (lambda done, total: None)
        report(gathered.done, size)

        # Chunks are merged in order, since rounding depends on it.
        chunks, due = everyone.chunks(job.chunk, gathered.done), time.monotonic() + SAVE_SECONDS
        results = run_each(reduction, chunks, scheduler=scheduler, threads=threads, ordered=True)
        with closing(results):
            for part, (summaries, member_values, trajectories) in results:
                gathered.add(summaries)
                for name, values in member_values.items():
                    kept[name][part.start : part.stop] = values
                with _writing():
                    if disk:
                        disk.write(part.start, trajectories)
                    if saved and (time.monotonic() >= due or part.stop == size):
                        saved.save(gathered)
                        due = time.monotonic() + SAVE_SECONDS
                report(part.stop, size)

        result = _labelled(job, gathered, levels, kept)
    return result if difference is None else result.assign_attrs(float32_difference=difference)


def _checked_levels(quantiles: Any) -> np.ndarray:
    levels = np.unique(as_numbers(quantiles, "Each quantile"))
    if not len(levels) or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"Quantiles must be shares from 0 to 1, such as 0.975, not {quantiles}.")
    return levels


def _checked_columns(reduction: Reduction, size: int) -> dict[str, Any]:
    """The shape and type of each array that has a value for every member."""
    job, shapes = reduction.job, reduction.kept_shapes()
    reserved = {*job.outputs, *(f"{name}_{s}" for name in job.outputs for s in _STATISTICS)}
    reserved |= {"extinction"} if job.stochastic else set()
    request.check_strata(job.model, {*reserved, "quantile", "parameter"})
    reserved |= {"ok", "member", "time", "quantile", "stage", *job.model.strata}
    for name in shapes.keys() & reserved:
        raise InputError(f"per_member cannot call a value {name!r}: the result uses that name.")
    cells = sum(map(math.prod, job.shapes.values()))
    needed = 32 * cells * min(size, _MAX_BUCKETS) + 8 * size * sum(map(math.prod, shapes.values()))
    needed += 3 * runtime.cores() * min(size, job.chunk) * 8 * cells
    runtime.check_memory(needed, "The summaries", "Ask for fewer outputs, times or values.")
    columns: dict[str, Any] = {name: ((size, *shape), float) for name, shape in shapes.items()}
    return columns | ({"ok": ((size,), bool)} if reduction.per_member else {})


def _store(path: Path, job: Job, members: Members, mark: str) -> Any:
    with IMPORT_LOCK:
        from hivjax.ensembles.store import Store

    template = request.labelled(job.model, job.times, job.allocate(1), ("member", "time"))
    template["ok"] = ("member", [True])
    if names := list(varied_numbers(job.model, members.part(0, 1).setting(job.model).params)):
        template["parameters"] = (("member", "parameter"), np.zeros((1, len(names))))
        template = template.assign_coords(parameter=names)
    return Store(path, template, len(members), job.chunk, mark)


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot("use", error.filename or "the checkpoint or the store", error) from None


def _labelled(job: Job, gathered: Gathered, levels: np.ndarray, kept: Arrays) -> xr.Dataset:
    summaries, shapes = gathered.summaries, job.shapes
    if job.stochastic:
        del shapes[EXTINCT]
    heads = [name + ending for name in ("population", "plhiv") for ending in ("", BY_STRATUM)]
    counts = (*job.model.shapes, *COUNTERS, *heads) if job.stochastic else ()
    values = {
        name: summaries[name].quantiles(levels, whole=name in counts).reshape(-1, *shape)
        for name, shape in shapes.items()
    }
    result = request.labelled(job.model, job.times, values, ("quantile", "time"))
    if job.stochastic:
        result = result.assign(extinction=("time", summaries[EXTINCT].mean))
        result = result.assign_attrs(seed=job.seed)
    for name, shape in shapes.items():
        for label, attribute in _STATISTICS.items():
            statistic = getattr(summaries[name], attribute).reshape(shape)
            result[f"{name}_{label}"] = (result[name].dims[1:], statistic)
    for name, column in kept.items():
        dims = ("member", *(f"{name}_axis_{n}" for n in range(1, column.ndim)))
        result[name] = (dims, np.array(column) if isinstance(column, np.memmap) else column)
    failures = gathered.failures.values()
    return result.assign_coords(quantile=levels).assign_attrs(
        members=gathered.done,
        left_out=sum(count for count, _, _ in failures),
        reasons="\n".join(f"{n:,}, such as member {first}: {why}" for n, first, why in failures),
        quantile_error=QUANTILE_ERROR,
        device=job.device,
        precision=job.precision,
    )
