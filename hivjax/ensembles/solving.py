"""Solves one chunk of members on one device. A member that fails does not affect the others."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.batches import padded_indices
from hivjax.core.curves import Curve
from hivjax.core.model import Model
from hivjax.core.setting import Setting
from hivjax.ensembles import devices
from hivjax.ensembles.job import Job
from hivjax.ensembles.members import Members
from hivjax.errors import SolveError
from hivjax.solvers import request
from hivjax.solvers.batches import solve_table
from hivjax.solvers.plan import Batch, Limits, Plan, Results
from hivjax.solvers.status import Status

NARROW = 256  # members in a GPU's batch of stragglers
_SORTED = 512  # stochastic members from which a CPU makes up its blocks
_CALL_BYTES = 2**21  # of results from one call on a CPU: enough to make its overhead negligible
_WORKING_STATES = 32  # copies of the state that a solve may hold
_halved: dict[tuple[jax.Device, Plan, Batch], int] = {}  # widths, where memory has run out


@dataclass(frozen=True)
class Solved:
    """The results of a chunk. On a GPU, `values` and the sampled parameters stay on the device."""

    job: Job
    values: dict[str, Any]  # members first, and NaN throughout for a member that failed
    status: np.ndarray
    impossible: dict[int, str]  # what is wrong with each member that was not tried
    params: Mapping[str, Any]

    @property
    def ok(self) -> np.ndarray:
        return self.status == Status.OK

    def reason(self, member: int) -> str:
        return self.impossible.get(member) or self.job.reason(Status(self.status[member]))

    @property
    def varied(self) -> dict[str, Any]:
        return varied_numbers(self.job.model, self.params)


def varied_numbers(model: Model, params: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that are one number for each member."""
    numbers = {p.name for p in model.parameters}
    return {n: p for n, p in params.items() if n in numbers and not isinstance(p, Curve) and p.ndim}


def device_for(job: Job, turn: int) -> jax.Device:
    """Return the device for chunk number `turn`. Chunks take the devices in rotation."""
    available = devices.found(devices.kind_of(job.device))
    return available[turn % len(available)]


def solve_part(
    job: Job, part: Members, turn: int, into: dict[str, np.ndarray] | None = None
) -> Solved:
    """Solve some members. Their outputs are written `into` the given arrays, if there are any."""
    device = device_for(job, turn)
    setting = part.setting(job.model, None if job.device == "cpu" else device)
    solved = solve_setting(job, setting, range(part.start, part.stop), device, into)
    if into is not None and job.device != "cpu":
        for name, values in jax.device_get(solved.values).items():
            into[name][:] = values
    return solved


def solve_setting(
    job: Job,
    setting: Setting,
    members: range,
    device: jax.Device,
    into: dict[str, np.ndarray] | None = None,
) -> Solved:
    """Solve the members of a setting. Parameters already on a device are not validated."""
    drawn = {name: np.zeros(()) for name, p in setting.params.items() if isinstance(p, jax.Array)}
    impossible = Setting(job.model, setting.params | drawn, setting.initial).invalid_members()
    values = (into or job.allocate(len(members))) if job.device == "cpu" else {}
    solved = Solved(job, values, np.zeros(len(members), np.int8), impossible, setting.params)
    solved.status[list(impossible)] = Status.IMPOSSIBLE
    with jax.default_device(device):
        chunk = _Chunk(setting, members.start, device, solved)
        run = chunk.run_on_host if job.device == "cpu" else chunk.run_on_device
        first, *retries = _batches_for_cpu(job) if job.device == "cpu" else _wide(job, device)
        run(_grouped(solved.ok, first.width if job.device == "cpu" else len(members)), first)
        for batch in retries:
            run(np.flatnonzero(solved.status == Status.OUT_OF_STEPS), batch)
        chunk.blank_failures()
    return solved


def _batches_for_cpu(job: Job) -> list[Batch]:
    """The batch for the first attempt, then those for retrying members that run out of steps."""
    # A block should fill the vector lanes several times over, yet stay in the cache.
    width = 32 if request.state_size(job.model) <= 64 else 16
    if job.stochastic:
        return [Batch("stochastic", min(job.chunk, _SORTED), lanes=width)]
    width *= 2 if job.precision == "float32" else 1
    most = devices.power_of_two(_CALL_BYTES / job.member_bytes, width, 4096)
    block = Batch("lockstep", width, most // width, unrolled=job.unrolled)
    # One member out of steps stalls its whole block, so each is tried again alone.
    alone = Batch("separate", 1, width)
    return [block, alone, replace(alone, stiff=True)] if job.implicit else [block, alone]


def _wide(job: Job, device: jax.Device) -> list[Batch]:
    """Return the GPU's batches: that of the first attempt, then those for retries.

    Two batches run at once, and each may take a quarter of the device's memory.
    """
    states = request.state_size(job.model)

    def fitting(numbers: int, most: int) -> int:
        bytes_per_member = 3 * job.member_bytes + 8 * (_WORKING_STATES * states + numbers)
        return devices.power_of_two(devices.memory_bytes(device) / 4 / bytes_per_member, 1, most)

    width = fitting(len(job.model.parameters), min(max(NARROW, 2 * job.size - 1), job.chunk))
    if job.stochastic:
        return [Batch("stochastic", width)]
    batches = [Batch("wide", width, patient=False)] if width > NARROW else []
    batches.append(Batch("wide", min(width, NARROW)))
    if job.implicit:
        batches.append(Batch("separate", fitting(4 * states**2, NARROW), stiff=True))
    return batches


class _Chunk:
    """The numbers of some members, laid out as `solve_table` takes them."""

    def __init__(self, setting: Setting, start: int, device: jax.Device, solved: Solved) -> None:
        self.start, self.device, self.solved = start, device, solved
        job, fields = solved.job, list(setting.fields())
        self.job, self.dtype = job, np.dtype("float64" if job.stochastic else job.precision)
        self.plan = Plan.of(setting, job.outputs, job.max_steps, job.precision)
        self.rows = [
            row
            for values in (f.values for f in fields if f.varies)
            for row in ([values] if values.ndim == 1 else values.reshape(len(values), -1).T)
        ]
        shared = np.hstack([[], *(f.values.ravel() for f in fields if not f.varies)])
        common = jax.tree.map(self.dtype.type, (shared, Limits(job.times, job.rtol, job.atol)))
        self.common = jax.device_put(common, device)

    def _solve(self, batch: Batch, table: Any, members: np.ndarray) -> Results:
        keys = None
        if self.job.seed is not None:
            keys = np.empty((batch.groups, 3, batch.width), np.uint32)
            keys[:, 0], keys[:, 1] = divmod(self.job.seed, 2**32)
            keys[:, 2] = self.start + _padded(members, batch.size).reshape(batch.groups, -1)
        groups = np.int32(-(-len(members) // batch.width))
        with jax.enable_x64(self.dtype == np.float64):
            return solve_table((self.plan, batch), table, groups, *self.common, keys)

    def run_on_host(self, members: np.ndarray, batch: Batch) -> None:
        for first in range(0, len(members), batch.size):
            wanted = members[first : first + batch.size]
            count, where, groups = len(wanted), _as_slice(wanted), -(-len(wanted) // batch.width)
            padded = _padded(wanted, groups * batch.width) if count % batch.width else where
            # A group's values lie together: far apart, they would collide in the cache.
            table = np.empty((batch.groups, len(self.rows), batch.width), self.dtype)
            for n, row in enumerate(self.rows):
                table[:groups, n] = row[padded].reshape(groups, batch.width)
            values, status = self._solve(batch, table, wanted)
            self.solved.status[where] = np.asarray(status)[:count]
            for name, array in values.items():
                self.solved.values[name][where] = np.asarray(array)[:count]

    def run_on_device(self, members: np.ndarray, batch: Batch) -> None:
        """If the device's memory runs out, the batch is halved, for later chunks too."""
        key = self.device, self.plan, batch
        while len(members):
            width = _halved.get(key, batch.width)
            try:
                self._one_batch(members[:width], replace(batch, width=width))
                members = members[width:]
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if width == 1:
                    raise SolveError(
                        "The GPU has no memory left, even for one member. Ask for fewer outputs "
                        "or times, or close other programs that use it."
                    ) from None
                _halved[key] = width // 2

    def _one_batch(self, members: np.ndarray, batch: Batch) -> None:
        at, size = _padded(members, batch.width).astype(np.int32), len(self.solved.status)
        values, status = self._solve(batch, _table(self.rows, at, self.dtype), members)
        whole = len(members) == size == batch.width and not self.solved.impossible
        if not whole:
            values = _placed(self.solved.values or self._blank(), at, values)
        fetched = np.asarray(status.astype(np.int8))[: len(members)]
        self.solved.values.update(jax.block_until_ready(values))
        self.solved.status[members] = fetched

    def _blank(self) -> dict[str, jax.Array]:
        size, job = len(self.solved.status), self.job
        return {n: jnp.full((size, *s), jnp.nan, job.precision) for n, s in job.shapes.items()}

    def blank_failures(self) -> None:
        values, ok = self.solved.values, self.solved.ok
        if ok.all():
            return
        if self.job.device == "cpu":
            for array in values.values():
                array[~ok] = np.nan
        else:
            values.update(_blanked(values or self._blank(), ok))


@jax.jit(static_argnums=2)
def _table(rows: list[jax.Array], members: jax.Array, dtype: np.dtype) -> jax.Array:
    return jnp.array([row[members] for row in rows], dtype).reshape(1, len(rows), len(members))


@jax.jit
def _placed(values: dict[str, Any], members: jax.Array, new: dict[str, Any]) -> dict[str, Any]:
    return {name: array.at[members].set(new[name]) for name, array in values.items()}


@jax.jit
def _blanked(values: dict[str, Any], ok: jax.Array) -> dict[str, Any]:
    return {
        name: jnp.where(jnp.expand_dims(ok, tuple(range(1, array.ndim))), array, jnp.nan)
        for name, array in values.items()
    }


def _grouped(possible: np.ndarray, width: int) -> np.ndarray:
    """The indices to solve. An invalid member is replaced by a copy of another in its group.

    Every other member therefore stays in its group, and gets the same result however the chunks are
    cut.
    """
    if possible.all():
        return np.arange(len(possible))
    groups = np.pad(possible, (0, -len(possible) % width)).reshape(-1, width)
    members = np.arange(groups.size).reshape(groups.shape)
    stand_ins = members[:, :1] + groups.argmax(axis=1, keepdims=True)
    return np.where(groups, members, stand_ins)[groups.any(axis=1)].ravel()


def _padded(members: np.ndarray, size: int) -> np.ndarray:
    return members[padded_indices(len(members), size)[0]]


def _as_slice(members: np.ndarray) -> slice | np.ndarray:
    """Return consecutive indices as a slice, which copies faster, and any others unchanged."""
    return slice(members[0], members[-1] + 1) if (np.diff(members) == 1).all() else members
