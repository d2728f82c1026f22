"""The work on one chunk of a streamed run: solve it, and keep only what was asked for."""

import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax import __version__
from hivjax._xla.fingerprint import Trace, UnidentifiableError, fingerprint, traced
from hivjax.core import dynamics
from hivjax.ensembles.checkpoint import Gathered
from hivjax.ensembles.device_summaries import summary_on_device
from hivjax.ensembles.job import Job
from hivjax.ensembles.members import Members
from hivjax.ensembles.solving import solve_part
from hivjax.ensembles.summaries import Summary
from hivjax.errors import InputError
from hivjax.solvers.channels import channels_of
from hivjax.solvers.status import Status

Arrays = dict[str, np.ndarray]
_NOT_IN_KEY = ("model", "size", "unrolled")  # of a `Job`: covered otherwise, or set by the members
PerMember = Callable[[dict[str, Any]], Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Reduction:
    """Solves a chunk of members and reduces it. It is pickled for a cluster's workers."""

    job: Job
    per_member: PerMember | None
    keeps_trajectories: bool

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it without its cached traces, which cannot be pickled."""
        return Reduction, (self.job, self.per_member, self.keeps_trajectories)

    def __call__(self, part: Members) -> tuple[Gathered, Arrays, Arrays]:
        """The summaries, the values to keep for each member, and those to store."""
        solved = solve_part(self.job, part, part.start // self.job.chunk)
        ok = solved.ok
        gathered = Gathered(part.stop)
        for name, values in solved.values.items():
            gathered.summaries[name] = _summary(values, ok)
        for status in np.unique(solved.status[~ok]):
            which = np.flatnonzero(solved.status == status)
            first = int(which[0])
            failure = len(which), part.start + first, solved.reason(first)
            gathered.failures[Status(status).name] = failure

        kept, stored = {}, {}
        if self.per_member is not None:
            kept = {name: np.array(v, float) for name, v in self._mapped(solved.values).items()}
            for values in kept.values():
                values[~ok] = np.nan
            kept["ok"] = ok
        if self.keeps_trajectories:
            stored = jax.device_get(solved.values) | {"ok": ok}
            if varied := jax.device_get(list(solved.varied.values())):
                stored["parameters"] = np.stack(varied, axis=1)
        return gathered, kept, stored

    @cached_property
    def _mapped(self) -> Callable[[Arrays], Any]:
        return jax.jit(jax.vmap(self._one))

    def _one(self, run: dict[str, Any]) -> dict[str, Any]:
        member_values = self.per_member(run) if self.per_member else {}
        if not isinstance(member_values, Mapping):
            raise InputError("per_member must return a dict, as in {'peak': run['plhiv'].max()}.")
        return {name: jnp.asarray(value) for name, value in member_values.items()}

    @cached_property
    def _traced(self) -> Any:
        example_shapes = {
            n: jax.ShapeDtypeStruct(s, self.job.precision) for n, s in self.job.shapes.items()
        }
        try:
            return jax.jit(self._one).trace(example_shapes)
        except KeyError as error:
            raise InputError(f"per_member reads {error}, which is not among outputs.") from None
        except jax.errors.JAXTypeError as error:
            raise InputError("per_member must use jax.numpy, and no `if` on its values.") from error

    def kept_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: value.shape for name, value in self._traced.out_info.items()}

    def fingerprint(self, members: Members) -> str:
        """A hash that differs between any two runs whose results could differ."""
        job, model = self.job, self.job.model
        state, numbers = dynamics.placeholders(model)

        def equations(y: dynamics.State, p: dynamics.Params) -> object:
            return dynamics.rates_of_change(model, y, p), dynamics.outputs_at(model, y, p)

        ingredients: list[object] = [
            traced(equations, state, numbers),
            Trace.of(self._traced, self._traced.lower()),
            (model.parameters, model.compartments, model.strata),
            {name: value for name, value in vars(job).items() if name not in _NOT_IN_KEY},
            (job.chunk, self.keeps_trajectories, len(members)),
            jax.tree.flatten((members.params, members.initial)),
            (__version__, [version(name) for name in ("jax", "diffrax", "numpy", "scipy")]),
        ]
        if design := members.design:
            ingredients.append((design.ranges, design.method, design.seed, list(design.others)))
        if job.stochastic:  # its draws depend on each flow, not only on their net effect
            channels = channels_of(model)
            rates = traced(channels.rates, state, numbers)
            ingredients.append((rates, channels.source, channels.target))
        try:
            return fingerprint(*ingredients)
        except UnidentifiableError:
            return uuid.uuid4().hex  # it may have changed unseen, so it is never resumed


def _summary(values: np.ndarray | jax.Array, ok: np.ndarray) -> Summary:
    if isinstance(values, jax.Array):
        return summary_on_device(values, ok)
    cells = values.reshape(len(values), -1)
    return Summary.of(cells if ok.all() else cells[ok])
