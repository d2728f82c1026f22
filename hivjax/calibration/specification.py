"""Combines a model's `Calibration` with a study's choices, to settle what is fitted and how."""

from dataclasses import dataclass, fields, replace
from numbers import Real

import jax
import numpy as np

from hivjax._xla.program import program
from hivjax.calibration.inputs.treatment import SCALE_UP
from hivjax.calibration.inputs.trends import WALK_YEARS, Trend
from hivjax.calibration.observations.subgroups import dimensions
from hivjax.calibration.priors import Pooling, Prior
from hivjax.calibration.study import Study, checked_prior
from hivjax.core import dynamics
from hivjax.core.calibration import Calibration
from hivjax.core.curves import Curve
from hivjax.core.dynamics import Params, State
from hivjax.core.model import BY_STRATUM, COMMON_OUTPUTS, Model, Parameter
from hivjax.core.setting import resolve
from hivjax.errors import InputError, unknown
from hivjax.lazy import IMPORT_LOCK, cached_property
from hivjax.models import is_built_in
from hivjax.models.calibrations import is_papers_default
from hivjax.models.released import FORMAT_1, calibration_of

DEFAULT_SCALE = 1.0  # a default prior's standard deviation: about a factor of 7 either way
_MANY_CELLS = 8  # a model with at least this many cells counts as wide
_MIN_YEARS_BEFORE_DATA = 5  # the fewest years from the seed to the first data


@dataclass(frozen=True)
class Specification:
    """How a model is fitted. It is hashable, because compiled programs are cached by it.

    Attributes:
        varying: Parameters that are fitted as smooth curves of time.
        driven: Parameters whose yearly values are computed from the data.
        seeded: Whether the run starts before the data, from a fitted number of cases.
    """

    model: Model
    calibration: Calibration
    constants: tuple[tuple[str, float], ...]  # every parameter's value, where it is not fitted
    initial: tuple[tuple[str, tuple[float, ...]], ...]
    free: tuple[str, ...]  # parameters, and compartments whose first size is fitted
    varying: tuple[str, ...] = ()
    driven: tuple[str, ...] = ()
    seeded: bool = False
    transmission: tuple[str, ...] = ()  # the parameters on which new infections depend
    format: int = 2  # the version of the saved format, which decides how the data are read

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {p.name: p for p in (*self.model.parameters, *self.calibration.parameters)}

    @cached_property
    def model_constants(self) -> dict[str, float]:
        values = dict(self.constants)
        return {p.name: values[p.name] for p in self.model.parameters}

    @cached_property
    def trends(self) -> tuple[Trend, ...]:
        first = next((name for name in self.varying if name in self.transmission), None)
        return tuple(
            Trend(
                p.name,
                p.lower,
                p.upper,
                p.name == first,
                {f"{p.name}_start", f"{p.name}_end"} <= set(self.parameters),
                self.seeded and self.calibration.start is not None,
            )
            for p in (self.parameters[name] for name in self.varying)
        )

    @cached_property
    def is_detailed(self) -> bool:
        """Whether the model has sexes, ages or groups to which rows of a table can refer."""
        return bool(dimensions(self.model))

    @property
    def is_wide(self) -> bool:
        """Whether the model has so many cells that one solve is expensive and vectorises well."""
        return self.model.shares.size >= _MANY_CELLS

    @property
    def has_ages(self) -> bool:
        return "15-49" in self.calibration.observed or "age" in dimensions(self.model)

    def counts(self, name: str) -> bool:
        return bool(self.calibration.observed["15+"].get(name))

    @cached_property
    def sums(self) -> dict[str, dict[str, tuple[str, ...]]]:
        """For each age group, the outputs that add up to each count."""
        observed, by_age = self.calibration.observed, "age" in dimensions(self.model)

        def in_cells(name: str) -> str:
            return name + BY_STRATUM * (self.is_detailed and name not in self.model.shapes)

        return {
            ages: {count: tuple(map(in_cells, names)) for count, names in observed[ages].items()}
            for ages in (["15+"] if by_age else observed)
        }

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The names of the model's outputs that are needed to predict the observations."""
        sums = (names for counts in self.sums.values() for names in counts.values())
        return tuple(dict.fromkeys(name for names in sums for name in names))

    def equations(self) -> tuple[object, ...]:
        """Return the values to hash in a fingerprint, if the model holds a user's functions."""
        is_models_calibration = self.calibration is self.model.calibration
        plain = [
            getattr(self, f.name) for f in fields(self) if f.name not in ("model", "calibration")
        ]
        return self.model, None if is_models_calibration else self.calibration, plain

    def start(self) -> State:
        shapes = self.model.shapes
        return {name: np.reshape(value, shapes[name]) for name, value in self.initial}

    def years(self, first: int, last: int) -> range:
        """The years to simulate for data from `first` to `last`.

        The ends are rounded to five years, so that more regions share a compiled program.
        """
        if not self.seeded:
            return range(first, first + max(-(-(last - first) // WALK_YEARS), 1) * WALK_YEARS + 1)
        start = (first - _MIN_YEARS_BEFORE_DATA) // WALK_YEARS * WALK_YEARS
        start = min(start, self.calibration.start or start)
        return range(start, -(-last // WALK_YEARS) * WALK_YEARS + 1)

    def prior(self, name: str) -> Prior:
        """The prior of a parameter or of a compartment's initial size. The default is wide."""
        declared = self.calibration.priors.get(name)
        if name in self.parameters:
            p, value = self.parameters[name], dict(self.constants)[name]
            scale = 0.5 if self.has_ages else DEFAULT_SCALE
            if (p.lower, p.upper) == (-np.inf, np.inf):
                scale = abs(value) or scale
            bounds = {"lower": p.lower, "upper": p.upper}
            prior = Prior.around(
                name, p.meaning, value, scale, **bounds, pooling=self._pooling(name)
            )
        else:
            size = float(np.sum(self.start()[name]))
            prior = Prior.around(name, f"{name} at the start", size, 2 * DEFAULT_SCALE, lower=0)
        if isinstance(declared, Real):
            if not float(declared) > 0:
                raise InputError(f"The prior of {name} needs a standard deviation above 0.")
            return replace(prior, scale=float(declared))
        return prior if declared is None else prior.replaced_by(checked_prior(declared, name))

    def _pooling(self, name: str) -> Pooling:
        if self.calibration.shared or self.calibration.priors:
            return "shared" if name in self.calibration.shared else "pooled"
        return "pooled" if name in (*self.transmission, *self.varying) else "shared"


def specify(model: Model, study: Study) -> Specification:
    """Settle what is fitted. The study's choices override the model's calibration."""
    calibration = (
        FORMAT_1["direct"] if _is_fitted_as_written(model, study) else calibration_of(model)
    )
    calibration.check(model)
    _check_outputs(model, calibration)
    declared = [p.name for p in (*model.parameters, *calibration.parameters)]
    for name in study.varying:
        if name not in declared:
            raise unknown(f"parameter of {model.name} to vary", name, declared)
    states = [] if callable(calibration.seed) else [n for n in model.shapes if n not in declared]
    free = [n for n in study.free or () if not _has_own_curve(n, calibration)]
    for name in free:
        if name not in (*declared, *states):
            raise unknown(f"parameter of {model.name} to fit", name, [*declared, *states])
    for name in (*study.fixed, *study.priors, *free, *study.varying):
        if name not in study.varying and _has_own_curve(name, calibration):
            how = f"{name}_start, {name}_end, fall_rate and fall_year"
            raise InputError(f"In a fit, {name} changes with time. It follows {how}.")
        if name in calibration.driven and callable(calibration.seed):
            raise InputError(f"In a fit, {name} changes with time. It follows the data.")

    constant = {*free, *study.fixed}
    varying = (*(n for n in calibration.varying if n not in constant), *study.varying)
    varying = tuple(dict.fromkeys(varying))
    chosen_by_study = {*constant, *study.priors, *varying}
    driven = tuple(name for name in calibration.driven if name not in chosen_by_study)
    transmission = tuple(calibration.varying[:1]) or transmission_parameters(model)
    seeded = callable(calibration.seed) or (
        bool(varying or (calibration.seed and not calibration.varying))
        and not chosen_by_study & set(states)
    )
    specification = Specification(
        model,
        calibration,
        *_values(model, calibration, study, states),
        (),
        varying,
        driven,
        seeded,
        transmission,
    )
    return _with_free(specification, study, None if study.free is None else free, states)


def _is_fitted_as_written(model: Model, study: Study) -> bool:
    """Whether a study of a paper's model asks for the paper's own equations and first state.

    It does by naming parameters or a preset, unless it names something that only the fit that
    follows a country's ART has, such as `art_uptake` or `fall_year`.
    """
    named = {*(study.free or ()), *study.fixed, *study.priors}
    if not is_papers_default(model) or study.varying or not (named or study.preset):
        return False
    only_following_art = {p.name for p in calibration_of(model).parameters}
    only_following_art |= {"seed_prevalence", "fall_rate", "fall_year", *(p.name for p in SCALE_UP)}
    only_following_art |= {f"{name}_change" for name in calibration_of(model).varying}
    return not any(name in only_following_art or name.startswith("walk_") for name in named)


def _check_outputs(model: Model, calibration: Calibration) -> None:
    """Check that the observed outputs exist. It traces the model, so built-in ones skip it."""
    named = {
        name for counts in calibration.observed.values() for n in counts.values() for name in n
    }
    if (further := named - {*model.shapes, *COMMON_OUTPUTS}) and not is_built_in(model):
        with IMPORT_LOCK:
            from hivjax.solvers.request import output_shapes

        if absent := further - set(known := output_shapes(model)):
            raise unknown(f"output of {model.name} to observe", min(absent), known)


def _has_own_curve(name: str, calibration: Calibration) -> bool:
    return name in calibration.varying and any(
        p.name == f"{name}_start" for p in calibration.parameters
    )


def _values(
    model: Model, calibration: Calibration, study: Study, states: list[str]
) -> tuple[tuple[tuple[str, float], ...], tuple[tuple[str, tuple[float, ...]], ...]]:
    """The constant parameters and the initial state.

    The study's values override the preset's, then the calibration's, and then the defaults.
    """
    with_all_parameters = replace(
        model, parameters=(*model.parameters, *calibration.parameters), calibration=None
    )
    preset = resolve(with_all_parameters, None, None, study.preset)
    chosen = {
        p.name for p in with_all_parameters.parameters if np.any(preset.params[p.name] != p.default)
    }
    values = {name: value for name, value in calibration.fixed.items() if name not in chosen}
    values |= {name: value for name, value in study.fixed.items() if name in preset.params}
    sizes = {name: value for name, value in study.fixed.items() if name in states}
    setting = resolve(with_all_parameters, values, preset.initial | sizes, study.preset).single()
    for name, value in setting.params.items():
        if isinstance(value, Curve):
            raise InputError(f"The preset makes {name} change with time, which a fit cannot use.")
    return (
        tuple((name, float(value)) for name, value in setting.params.items()),
        tuple((name, tuple(np.ravel(v).tolist())) for name, v in setting.initial.items()),
    )


def _with_free(
    specification: Specification, study: Study, asked: list[str] | None, states: list[str]
) -> Specification:
    """The specification with its list of fitted parameters."""
    calibration, known = specification.calibration, [*specification.parameters, *states]
    curves = [name for trend in specification.trends for name in (trend.first, *trend.shape)]
    calibration_parameters = [
        p.name for p in calibration.parameters if p.name in calibration.priors
    ]
    if asked is not None:
        free = [*calibration_parameters, *asked]
    elif calibration.priors:
        free = [*calibration_parameters, *calibration.priors]
    else:  # a parameter whose value is on a bound has no default prior
        free = [n for n in specification.transmission if np.isfinite(specification.prior(n).loc)]
    free += [name for name in (*curves, *study.priors) if name in known]
    free = [
        name for name in dict.fromkeys(free) if name not in (*study.fixed, *specification.driven)
    ]
    if not (free or specification.trends):
        raise InputError(f"Name the parameters of {specification.model.name} to fit, with --free.")
    # A parameter that is left out is held where its prior is centred.
    constants = dict(specification.constants)
    for name, declared in calibration.priors.items():
        is_left_out = name in constants and name not in (*free, *study.fixed)
        is_default = is_left_out and constants[name] == specification.parameters[name].default
        if is_default and not isinstance(declared, Real):
            constants[name] = float(specification.prior(name).at(0))
    return replace(specification, constants=tuple(constants.items()), free=tuple(free))


def transmission_parameters(model: Model) -> tuple[str, ...]:
    """The parameters, other than controls, on which the flow of new infections depends."""
    inside = {p.name: min(p.default + 0.1, (p.default + p.upper) / 2) for p in model.parameters}
    gradient = _infection_gradient(
        model, {name: np.float64(value) for name, value in inside.items()}
    )
    return tuple(p.name for p in model.parameters if float(gradient[p.name]) and not p.control)


@program
def _infection_gradient(model: Model, params: Params) -> Params:
    state = {name: np.ones(shape) for name, shape in model.shapes.items()}
    return jax.grad(lambda p: dynamics.outputs_at(model, state, p)["new_infections"])(params)
