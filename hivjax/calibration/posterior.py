"""A region's numpyro model as a potential energy over unconstrained coordinates.

A parameter's z-score is its distance from the centre of its prior, in standard deviations on the
unconstrained scale. A coordinate is a z-score plus a shift that depends on other parameters. The
shifts remove strong correlations from the posterior, and have a Jacobian determinant of 1.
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
    """The `Target` that the inference methods see for one region."""

    density: Density

    @property
    def size(self) -> int:
        return len(self.density.priors)

    @property
    def is_expensive(self) -> bool:
        return self.density.specification.is_wide

    def z_scores(self, x: jax.Array, data: Data) -> jax.Array:
        """Remove the shifts from the coordinates. No shift depends on the parameter it moves."""
        priors, scales = self.density.priors, data.scales
        for shifts_of in (self._walk_shifts, self._seed_shift):
            if shifts := shifts_of(values_of(priors, scales, x), data):
                shift = jnp.stack([shifts.get(prior.name, 0.0) for prior in priors])
                x = x - shift / jnp.where(scales.scale > 0, scales.scale, jnp.inf)
        return x

    def _walk_shifts(self, values: Named, data: Data) -> Named:
        """Shifts that make a coordinate the level of transmission at a knot of its random walk.

        The data determine that level well, but not how it divides between the walk and the
        logistic.
        """
        specification, years, shifts = self.density.specification, self.density.years, {}
        constants, names = dict(specification.constants), [p.name for p in self.density.priors]
        central = values_of(self.density.priors, data.scales, jnp.zeros(len(self.density.priors)))
        for trend in (t for t in specification.trends if t.is_transmission):
            knots, level = trend.knots(years), jnp.zeros(())
            at_values, centre = (trend.logistic(constants | v, knots) for v in (values, central))
            for knot, offset in zip(knots, jnp.unstack(at_values - centre), strict=True):
                informed = data.inputs.informed[min(knot - years[0], len(years) - 1)]
                is_free = data.scales.scale[names.index(trend.step(knot))] > 0
                shifts[trend.step(knot)] = is_free * informed * (offset - level)
                level += shifts[trend.step(knot)]
        return shifts

    def _seed_shift(self, values: Named, data: Data) -> Named:
        """A shift that makes the seed's coordinate the epidemic's size when the data begin."""
        specification, inputs = self.density.specification, data.inputs
        if not (specification.seeded and (growth := specification.calibration.early_growth)):
            return {}
        rates = growth(*setting.views(specification, values, inputs, self.density.years))
        return {"seed_prevalence": jnp.sum(inputs.until_anchor * rates) + inputs.anchor_shift}

    def values(self, x: jax.Array, data: Data) -> jax.Array:
        named = values_of(self.density.priors, data.scales, self.z_scores(x, data))
        return jnp.stack(list(named.values()))

    def evaluate(
        self, x: jax.Array, data: Data, predictions: jax.Array | None = None
    ) -> tuple[jax.Array, Evaluation]:
        """The potential energy at `x`. The first residuals are the z-scores."""
        z_scores, priors = self.z_scores(x, data), self.density.priors
        potential, (values, curves, residuals) = potential_energy(
            lambda: self.density.numpyro_model(data, curves=predictions),
            priors,
            data.scales,
            z_scores,
        )
        in_order = jnp.stack([values[prior.name] for prior in priors])
        return potential, Evaluation(in_order, *flattened([(z_scores, 1.0), *residuals]), curves)

    def drivers(self, x: jax.Array, data: Data) -> jax.Array:
        """The emulator's regressors: the z-scores, and cheap curves that resemble the model's.

        Those are the calibration's `sketch`, or else the time-varying parameters and their logs.
        """
        specification, z_scores = self.density.specification, self.z_scores(x, data)
        values = values_of(self.density.priors, data.scales, z_scores)
        at = specification, values, data.inputs, self.density.years
        model_setting = setting.setting(*at)
        if sketch := specification.calibration.sketch:
            steady, yearly, initial = setting.with_tables(model_setting, data.inputs.tables)
            p = Values("parameter", specification.model_constants | steady | yearly)
            return jnp.append(z_scores, sketch(initial, p, setting.views(*at)[1])[..., ::2])
        curves = [curve[::2] for curve in model_setting[1].values()]
        return jnp.concatenate([z_scores, *curves, *(jnp.log(c**2 + 1e-8) for c in curves)])

    def read(self, data: Data, shape: tuple[int, ...]) -> np.ndarray:
        return self.density.observed(data, shape)


def potential_energy(
    model: Callable[[], Any], priors: Sequence[Prior], scales: Scales, z_scores: jax.Array
) -> tuple[jax.Array, Any]:
    """The negative log density of the z-scores, up to a constant, and the model's return value.

    A prior that is normal on the unconstrained scale is standard normal in its z-score. Using that
    directly saves two transforms, and allows a scale of zero.
    """
    with IMPORT_LOCK:
        from hivjax.calibration.numpyro_import import numpyro

    values, outputs = values_of(priors, scales, z_scores), []
    standard = [prior.given is None for prior in priors]
    hidden = {prior.name for prior in priors if prior.given is None}
    conditioned = numpyro.handlers.block(
        numpyro.handlers.substitute(lambda: outputs.append(model()), values),
        hide_fn=lambda site: site.get("name") in hidden,
    )
    potential = 0.5 * jnp.sum(jnp.where(jnp.array(standard), z_scores, 0.0) ** 2)
    potential -= numpyro.infer.util.log_density(conditioned, (), {}, {})[0]
    for prior in (prior for prior in priors if prior.given):
        potential -= log_jacobian(prior, values[prior.name])
    return potential, outputs[0]


def log_jacobian(prior: Prior, value: jax.Array) -> jax.Array:
    transform = prior.transform()
    return jnp.sum(transform.log_abs_det_jacobian(transform.inv(value), value))


def prior_potential(prior: Prior, z_score: float) -> float:
    """One prior's part of the potential energy."""
    if prior.given is None:
        return 0.5 * float(z_score) ** 2
    value = jnp.asarray(prior.at(z_score))
    return -float(prior.given.distribution.log_prob(value) + log_jacobian(prior, value))


def log_likelihood(priors: Sequence[Prior], point: Point) -> float:
    """The log likelihood at the first of a region's points."""
    return sum(map(prior_potential, priors, point.evaluation.residuals[0])) - float(
        point.potential[0]
    )
