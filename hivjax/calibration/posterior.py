"""A region's numpyro model in the coordinates that the methods work in.

A coordinate is a parameter's distance from its prior's centre, in standard deviations on the
unconstrained scale, and then shifted. The shifts straighten the posterior, and keep volumes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.calibration import setting
from hivjax.calibration.density import Data, Density
from hivjax.calibration.observations.sites import flattened
from hivjax.calibration.priors import Named, Prior, Scales, values_of
from hivjax.core.model import Values
from hivjax.inference.target import Evaluation, Point
from hivjax.lazy import IMPORT_LOCK


@dataclass(frozen=True)
class Posterior:
    density: Density

    @property
    def size(self) -> int:
        return len(self.density.priors)

    @property
    def is_costly(self) -> bool:
        return self.density.specification.is_wide

    def scores(self, x: jax.Array, data: Data) -> jax.Array:
        """The coordinates without their shifts. No shift depends on what it moves."""
        priors, scales = self.density.priors, data.scales
        for shifts_of in (self._walk_shifts, self._seed_shift):
            if shifts := shifts_of(values_of(priors, scales, x), data):
                shift = jnp.stack([shifts.get(prior.name, 0.0) for prior in priors])
                x = x - shift / jnp.where(scales.scale > 0, scales.scale, jnp.inf)
        return x

    def _walk_shifts(self, values: Named, data: Data) -> Named:
        """Data fix transmission itself at a knot, so sample that and not the walk's share of it."""
        specification, years, shifts = self.density.specification, self.density.years, {}
        constants, names = dict(specification.constants), [p.name for p in self.density.priors]
        central = values_of(self.density.priors, data.scales, jnp.zeros(len(self.density.priors)))
        for trend in (t for t in specification.trends if t.is_transmission):
            knots, level = trend.knots(years), jnp.zeros(())
            here, centre = (trend.logistic(constants | v, knots) for v in (values, central))
            for knot, moved in zip(knots, jnp.unstack(here - centre), strict=True):
                informed = data.inputs.informed[min(knot - years[0], len(years) - 1)]
                is_free = data.scales.scale[names.index(trend.step(knot))] > 0
                shifts[trend.step(knot)] = is_free * informed * (moved - level)
                level += shifts[trend.step(knot)]
        return shifts

    def _seed_shift(self, values: Named, data: Data) -> Named:
        """Data fix the epidemic's size when they begin, so sample that size and not the seed."""
        specification, inputs = self.density.specification, data.inputs
        if not (specification.seeded and (growth := specification.calibration.early_growth)):
            return {}
        rates = growth(*setting.views(specification, values, inputs, self.density.years))
        return {"seed_prevalence": jnp.sum(inputs.until_anchor * rates) + inputs.anchor_shift}

    def values(self, x: jax.Array, data: Data) -> jax.Array:
        named = values_of(self.density.priors, data.scales, self.scores(x, data))
        return jnp.stack(list(named.values()))

    def evaluate(
        self, x: jax.Array, data: Data, predictions: jax.Array | None = None
    ) -> tuple[jax.Array, Evaluation]:
        """The first residuals are the scores."""
        scores, priors = self.scores(x, data), self.density.priors
        potential, (values, curves, residuals) = potential_energy(
            lambda: self.density.numpyro_model(data, curves=predictions),
            priors,
            data.scales,
            scores,
        )
        in_order = jnp.stack([values[prior.name] for prior in priors])
        return potential, Evaluation(in_order, *flattened([(scores, 1.0), *residuals]), curves)

    def drivers(self, x: jax.Array, data: Data) -> jax.Array:
        """The scores, then the model's own sketch, or else what varies in time and its log."""
        specification, scores = self.density.specification, self.scores(x, data)
        values = values_of(self.density.priors, data.scales, scores)
        at = specification, values, data.inputs, self.density.years
        given = setting.setting(*at)
        if sketch := specification.calibration.sketch:
            own, yearly, initial = setting.with_tables(given, data.inputs.tables)
            p = Values("parameter", specification.model_constants | own | yearly)
            return jnp.append(scores, sketch(initial, p, setting.views(*at)[1])[..., ::2])
        curves = [curve[::2] for curve in given[1].values()]
        return jnp.concatenate([scores, *curves, *(jnp.log(c**2 + 1e-8) for c in curves)])

    def read(self, data: Data, shape: tuple[int, ...]) -> np.ndarray:
        return self.density.observed(data, shape)


def potential_energy(
    model: Callable[[], Any], priors: Sequence[Prior], scales: Scales, scores: jax.Array
) -> tuple[jax.Array, Any]:
    """Minus numpyro's log density of the scores, up to a constant, and what the model returns.

    A prior that is normal on the unconstrained scale is standard normal in its score. That is used
    in closed form, which spares a transform each way, and lets a scale be zero.
    """
    with IMPORT_LOCK:
        from hivjax.calibration.numpyro_import import numpyro

    values, returned = values_of(priors, scales, scores), []
    standard = [prior.given is None for prior in priors]
    hidden = {prior.name for prior in priors if prior.given is None}
    conditioned = numpyro.handlers.block(
        numpyro.handlers.substitute(lambda: returned.append(model()), values),
        hide_fn=lambda site: site.get("name") in hidden,
    )
    potential = 0.5 * jnp.sum(jnp.where(jnp.array(standard), scores, 0.0) ** 2)
    potential -= numpyro.infer.util.log_density(conditioned, (), {}, {})[0]
    for prior in (prior for prior in priors if prior.given):
        potential -= log_jacobian(prior, values[prior.name])
    return potential, returned[0]


def log_jacobian(prior: Prior, value: jax.Array) -> jax.Array:
    transform = prior.transform()
    return jnp.sum(transform.log_abs_det_jacobian(transform.inv(value), value))


def prior_potential(prior: Prior, score: float) -> float:
    """One prior's part of the potential energy."""
    if prior.given is None:
        return 0.5 * float(score) ** 2
    value = jnp.asarray(prior.at(score))
    return -float(prior.given.distribution.log_prob(value) + log_jacobian(prior, value))


def log_likelihood(priors: Sequence[Prior], point: Point) -> float:
    """At the first of a region's points."""
    return sum(map(prior_potential, priors, point.found.residuals[0])) - float(point.potential[0])
