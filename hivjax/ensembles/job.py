"""The validated description of what to compute for every member of an ensemble."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from hivjax.core.model import Model
from hivjax.ensembles import devices
from hivjax.errors import InputError, unknown
from hivjax.solvers import request
from hivjax.solvers.plan import EXTINCT
from hivjax.solvers.status import REASONS, Status

PRECISIONS = ("float64", "float32")
FLOAT32_RTOL = 1e-5  # the tightest tolerance that float32 rounding allows
ALIGNMENT = 64  # chunks start at a multiple of this, which every block on a CPU divides
UNROLLED_FROM = 1024  # members: fewer are solved before a longer compilation could repay itself
RETRIED_UP_TO = 200  # states: with more, an implicit solve that fails too could take hours


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    times: np.ndarray
    outputs: tuple[str, ...]
    rtol: float
    atol: float | None
    max_steps: int
    stiff: bool | None
    device: str
    precision: str
    unrolled: bool
    size: int  # the most members that it is given at once, unless `chunk` is fewer
    seed: int | None  # of a stochastic run

    @property
    def stochastic(self) -> bool:
        return self.seed is not None

    @property
    def implicit(self) -> bool:
        """Whether a member that runs out of steps gets the implicit solver."""
        if self.stiff is None:
            return not self.stochastic and request.state_size(self.model) <= RETRIED_UP_TO
        return self.stiff

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each output, for one member."""
        at_one_time = request.output_shapes(self.model)
        return {name: (len(self.times), *at_one_time.get(name, ())) for name in self.outputs}

    @property
    def member_bytes(self) -> int:
        return np.dtype(self.precision).itemsize * sum(map(math.prod, self.shapes.values()))

    @property
    def chunk(self) -> int:
        """The most members to hold at once for each thread. It does not depend on the machine."""
        room, most = (2**24, 2**14) if self.device == "cpu" else (2**28, 2**18)
        if self.stochastic and self.device == "cpu":
            most //= 16  # its members take far longer
        return devices.power_of_two(room / self.member_bytes, ALIGNMENT, most)

    def allocate(self, size: int) -> dict[str, np.ndarray]:
        return {name: np.empty((size, *s), self.precision) for name, s in self.shapes.items()}

    def reason(self, status: Status) -> str:
        if status == Status.OUT_OF_STEPS and self.stochastic:
            return "ran out of steps: fast rates need short leaps (allow more steps)"
        if status == Status.OUT_OF_STEPS and self.implicit:
            return "ran out of steps, with the implicit solver too: the solution may blow up"
        return REASONS[status]


def checked_job(
    model: Model,
    times: Any,
    outputs: Sequence[str] | None,
    size: int,
    *,
    rtol: float,
    atol: float | None,
    max_steps: int,
    stiff: bool | None,
    device: str,
    precision: str,
    stochastic: bool = False,
    seed: int = 0,
    unroll: bool | None = None,
) -> Job:
    request.check_tolerances(rtol, atol, max_steps)
    if precision not in PRECISIONS:
        raise unknown("precision", precision, PRECISIONS)
    if stiff:
        request.check_implicit(model)
    rtol = max(float(rtol), FLOAT32_RTOL if precision == "float32" else 0.0)
    times, names = request.checked_times(times), request.checked_outputs(model, outputs)
    if stochastic:
        _check_stochastic(model, seed, stiff)
    return Job(
        model,
        times,
        (*names, EXTINCT) if stochastic else names,
        rtol,
        atol,
        max_steps,
        None if stiff is None else bool(stiff),
        device,
        precision,
        size >= UNROLLED_FROM if unroll is None else bool(unroll),
        size,
        int(seed) if stochastic else None,
    )


def _check_stochastic(model: Model, seed: int, stiff: bool | None) -> None:
    if not isinstance(seed, Integral) or not 0 <= seed < 2**64:
        raise InputError(f"The seed must be a whole number from 0 to 2**64 - 1, not {seed!r}.")
    if stiff:
        raise InputError("A stochastic run has no implicit solver. Leave out the stiff option.")
    request.check_strata(model, (EXTINCT, "extinction"))
    for name in request.output_shapes(model).keys() & {EXTINCT, "extinction"}:
        raise InputError(f"A stochastic run uses the name {name!r}, and so does {model.name}.")
