"""`hivjax.problem`: one region's fit as a numpyro model, to extend or to run in other ways."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import pandas as pd

from hivjax import runtime
from hivjax.calibration import search
from hivjax.calibration.region import Region
from hivjax.calibration.results.reported import reported_series
from hivjax.calibration.set_up import set_up
from hivjax.core.model import Model
from hivjax.errors import InputError
from hivjax.inference.least_squares import Optimum
from hivjax.lazy import IMPORT_LOCK, cached_property

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Problem:
    """The result of `hivjax.problem`.

    Attributes:
        years: The simulated years, which are the axis of each series.
    """

    def __init__(self, region: Region) -> None:
        self._region, self.years = region, region.density.years

    @cached_property
    def _searched(self) -> tuple[Region, list[Optimum]]:
        with runtime.serial_blas():
            return search.or_raise(*search.find_optima([self._region]))

    @cached_property
    def numpyro_model(self) -> Callable[[], dict[str, jax.Array]]:
        """A function of no arguments, whose sample sites are named as in `summary.csv`.

        Its deterministic sites are `R0`, and a value a year of each series, such as
        `prevalence_15-49` or `aids_deaths_15+`. It returns those and the parameters, by name.
        """
        # Whether fixed steps will do is known only at the best fit.
        is_settled = self._region.solver.kind != "fixed"
        region = self._region if is_settled else self._searched[0]
        # Users may want forward mode.
        density = replace(region.density, solver=region.solver, reverse_mode_only=False)
        data, series = region.data, reported_series(region)
        held = [prior.name for prior in region.prepared.priors if not prior.scale]

        def model() -> dict[str, jax.Array]:
            with IMPORT_LOCK:
                from hivjax.calibration.numpyro_import import numpyro

            values, curves, _ = density.numpyro_model(data, held)
            derived = {
                "_".join(filter(None, key)).replace("_both", ""): curves[key.place(region.further)]
                for key in series
                if key.is_usual or key in region.further
            }
            derived["R0"] = density.basic_number(values, data.inputs)
            return values | {name: numpyro.deterministic(name, v) for name, v in derived.items()}

        return model

    def optimum(self) -> dict[str, float]:
        """Each sample site's value at the least-squares fit, for numpyro's `init_to_value`."""
        region, (best, *_) = self._searched
        prior_values = zip(region.prepared.priors, best.values, strict=True)
        return {prior.name: float(value) for prior, value in prior_values if prior.scale}

    def __repr__(self) -> str:
        region = self._region
        count = sum(prior.scale > 0 for prior in region.prepared.priors)
        return f"<Problem: {region.specification.model.name} in {region.name}, {count} parameters>"


def problem(
    table: pd.DataFrame | None = None,
    region: str | None = None,
    model: Model | str | os.PathLike[str] = "staged_art",
    *,
    options: Mapping[str, Any] | None = None,
    preset: str | None = None,
    free: Sequence[str] | None = None,
    varying: Sequence[str] | None = None,
    priors: "Mapping[str, tuple[float, float] | Distribution] | None" = None,
    fixed: Mapping[str, float] | None = None,
    solver: str = "auto",
) -> Problem:
    """The statistical model that `fit` runs for one region. The arguments are those of `fit`.

    Example:
        >>> import hivjax
        >>> from numpyro.infer import NUTS, init_to_value
        >>> problem = hivjax.problem(region="ZAF", model="ale")
        >>> start = init_to_value(values=problem.optimum())
        >>> kernel = NUTS(problem.numpyro_model, dense_mass=True, init_strategy=start)
    """
    first, *others = set_up(
        table,
        region,
        model,
        options,
        preset=preset,
        free=free,
        varying=varying,
        priors=priors,
        fixed=fixed,
        solver=solver,
    ).regions
    if {other.name for other in others} - set(first.background.parts):
        count = len(others) + 1
        raise InputError(f"A problem is one region's, and the table has {count}. Name one.")
    return Problem(first)
