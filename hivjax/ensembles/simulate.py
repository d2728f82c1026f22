"""One run of a model: on plain arrays for JAX's transformations, or labelled for people."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from hivjax.core.equations import with_current_model
from hivjax.core.model import Model
from hivjax.core.setting import resolve
from hivjax.errors import SolveError
from hivjax.solvers import request
from hivjax.solvers.adaptive import integrate
from hivjax.solvers.probe import with_gradient_from
from hivjax.solvers.status import MAX_STEPS, REASONS, Status


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _integrate(
    model: Model, names: tuple[str, ...], max_steps: int, stiff: bool, *numbers: Any
) -> tuple[dict[str, jax.Array], jax.Array]:
    run = partial(integrate, model, names, max_steps=max_steps, stiff=stiff)
    adjoint = diffrax.RecursiveCheckpointAdjoint()
    return with_gradient_from(run, partial(run, adjoint=adjoint, probed=True))(*numbers)


def _run(
    model: Model,
    times: Any,
    params: Mapping[str, Any] | None,
    initial: Mapping[str, Any] | None,
    preset: str | None,
    outputs: Sequence[str] | None,
    rtol: float,
    atol: float | None,
    max_steps: int,
    stiff: bool,
) -> tuple[dict[str, jax.Array], jax.Array]:
    setting = resolve(model, params, initial, preset).single()
    request.check_tolerances(rtol, atol, max_steps)
    if stiff:
        request.check_implicit(model)
    names = request.checked_outputs(model, outputs)
    run = partial(_integrate, model, names, max_steps, bool(stiff))
    values, status = run(request.checked_times(times), setting.params, setting.initial, rtol, atol)
    return {name: values[name] for name in names}, status


@with_current_model
def solve(
    model: Model,
    times: Any,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    outputs: Sequence[str] | None = None,
    rtol: float = 1e-9,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    stiff: bool = False,
) -> dict[str, jax.Array]:
    """`simulate` on plain arrays, for use under `jax.jit`, `jax.vmap` and `jax.grad`.

    Returns each output as an array with time first. Traced values cannot be checked, and a solve
    that fails gives NaN throughout instead of raising.

    Example:
        >>> import hivjax, jax, numpy as np
        >>> model = hivjax.model("ale")
        >>> def at_five_years(mu):
        ...     return hivjax.solve(model, [0, 5], {"mu": mu}, outputs=["plhiv"])["plhiv"][-1]
        >>> jax.vmap(at_five_years)(np.array([0.01, 0.03])).shape
        (2,)
    """
    values, status = _run(
        model, times, params, initial, preset, outputs, rtol, atol, max_steps, stiff
    )
    return {name: v * jnp.where(status == Status.OK, 1.0, jnp.nan) for name, v in values.items()}


@with_current_model
def simulate(
    model: Model,
    times: Any,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    outputs: Sequence[str] | None = None,
    rtol: float = 1e-9,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    stiff: bool = False,
) -> xr.Dataset:
    """Run a model once.

    Args:
        times: Increasing times in years at which to report. The run starts at the first.
        params: Numbers or curves that override the defaults, or the preset's values.
        initial: The state at the start; compartments left out are zero. By default, the preset's
            or the model's own.
        outputs: Names of what to report. By default, everything.
        atol: In the model's unit of people. By default, `rtol` times a millionth of the starting
            population, or times the number infected at the start if that is smaller.
        stiff: Use an implicit solver (Rodas4), for rates far faster than the rest.

    Returns:
        One variable an output, with dimension `time`, then any `stage` and strata.

    Raises:
        InputError: A name is unknown or a value impossible.
        SolveError: The solver failed.

    Example:
        >>> import hivjax
        >>> run = hivjax.simulate(hivjax.model("ale"), [0, 5, 10], outputs=["plhiv"])
        >>> run.plhiv.dims, run.time.values.tolist()
        (('time',), [0.0, 5.0, 10.0])
    """
    values, status = _run(
        model, times, params, initial, preset, outputs, rtol, atol, max_steps, stiff
    )
    if status != Status.OK:
        raise SolveError(f"Could not solve {model.name}: {REASONS[Status(int(status))]}.")
    arrays = {name: np.array(v) for name, v in values.items()}
    return request.labelled(model, np.asarray(times, float), arrays, ("time",))
