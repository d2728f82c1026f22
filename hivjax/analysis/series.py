"""The solution as a power series in time, by Taylor-mode automatic differentiation.

The homotopy perturbation method, as Ale et al. use it, gives this same series.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax.experimental.jet import jet
from numpy.polynomial.polynomial import polyval
from scipy.integrate import solve_ivp

from hivjax.analysis.equations import as_vector, constant_setting
from hivjax.core import dynamics
from hivjax.core.checks import check_whole_number
from hivjax.core.curves import as_numbers
from hivjax.core.dynamics import Params
from hivjax.core.equations import with_current_model
from hivjax.core.model import Model
from hivjax.core.setting import Setting
from hivjax.errors import InputError, SolveError
from hivjax.solvers import request

HIGHEST_ORDER = 100  # the work grows as the cube of the order
LONGEST_YEARS = 1000.0
_SMALL = 1e-3  # a compartment below this share of the infected is judged as if it held that many


@dataclass(frozen=True, eq=False)
class Series:
    """Call it with times since the start to get the compartments, as `simulate` gives them.

    Attributes:
        coefficients: For each compartment, the factors of t^0, t^1, ... along the first axis.
        holds_until: The years until a compartment is off by more than `tolerance`, as a share of
            its true size; infinite if none is within a thousand years.
    """

    model: Model
    order: int
    coefficients: dict[str, np.ndarray]
    tolerance: float
    holds_until: float

    def __call__(self, times: Any) -> xr.Dataset:
        times = np.ravel(as_numbers(times, "Each time"))
        values = {name: polyval(times, c).T for name, c in self.coefficients.items()}
        return request.labelled(self.model, times, values, ("time",))


@with_current_model
def series(
    model: Model,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    order: int = 2,
    tolerance: float = 0.01,
) -> Series:
    """The Taylor series of the solution about the initial state, up to the power `order` of time.

    Example:
        >>> import hivjax
        >>> second = hivjax.series(hivjax.model("ale"), order=2)
        >>> print(f"Within 1% for {second.holds_until:.2f} years")
        Within 1% for 1.07 years
    """
    return find_series(constant_setting(model, params, initial, preset), order, tolerance)


def check_order(order: Any) -> None:
    check_whole_number("order", order, 1, HIGHEST_ORDER)


def find_series(setting: Setting, order: int, tolerance: float = 0.01) -> Series:
    check_order(order)
    if not 1e-9 <= as_numbers(tolerance, "tolerance") < 1:
        raise InputError(f"tolerance must be at least 1e-9 and below 1, not {tolerance}.")
    model, terms = setting.model, _terms(setting, order)
    if not np.isfinite(terms).all():
        raise SolveError(f"{model.name} has no series of order {order} at this state.")
    by_name = dynamics.unpack(terms.T, model.shapes)
    coefficients = {name: np.moveaxis(by_name[name], -1, 0) for name in model.shapes}
    return Series(model, order, coefficients, tolerance, _holds_until(setting, terms, tolerance))


def _rates(model: Model, params: Params, x: Any) -> jax.Array:
    return dynamics.pack(dynamics.rates_of_change(model, dynamics.unpack(x, model.shapes), params))


_compiled_rates = jax.jit(_rates, static_argnums=0)


def _terms(setting: Setting, order: int) -> np.ndarray:
    start = as_vector(setting.initial)
    terms = np.vstack([start, np.zeros((order, len(start)))])
    rates = partial(_rates, setting.model, setting.params)
    # Each pass settles one more term. Passing them all every time reuses the compiled operations.
    for _ in range(order):
        try:
            first, higher = jet(rates, (start,), (list(terms[1:]),), factorial_scaled=False)
        except (KeyError, NotImplementedError) as error:
            raise SolveError(
                f"JAX's Taylor mode does not cover an operation of {setting.model.name}: {error}."
            ) from None
        terms[1:] = np.array([first, *higher[:-1]]) / np.arange(1, order + 1)[:, None]
    return terms


def _holds_until(setting: Setting, terms: np.ndarray, tolerance: float) -> float:
    model, population = setting.model, terms[0].sum()

    def excess(t: float, x: np.ndarray) -> float:
        state = dynamics.unpack(x, model.shapes)
        infected = sum(np.sum(state[name]) for name in model.infected)
        sizes = np.maximum(np.abs(x), max(_SMALL * infected, 1e-12 * population))
        return float(np.max(np.abs(polyval(t, terms) - x) / sizes)) - tolerance

    excess.terminal = True  # type: ignore[attr-defined]
    solution = solve_ivp(
        lambda t, x: np.asarray(_compiled_rates(model, setting.params, x)),
        (0.0, LONGEST_YEARS),
        terms[0],
        "LSODA",
        events=excess,
        rtol=1e-12,
        atol=1e-20 * population,
    )
    if solution.status < 0:
        raise SolveError(f"Could not solve {model.name}, to check its series against.")
    return float(solution.t[-1]) if solution.status else np.inf
