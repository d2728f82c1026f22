"""One region's rows, made ready for a study."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hivjax.calibration import likelihood
from hivjax.calibration.direct import Direct, transmission_parameters
from hivjax.calibration.epidemic import NATURAL_HISTORY, YEARLY, Epidemic
from hivjax.calibration.priors import Priors, Unknown
from hivjax.calibration.problem import Data, Problem
from hivjax.calibration.scheme import Prepared, Scheme
from hivjax.calibration.series import FITTED, GROUPS, fitted_rows
from hivjax.calibration.study import Study
from hivjax.calibration.treatment import observed_coverage, typical_coverage
from hivjax.core.curves import Curve
from hivjax.core.model import Model
from hivjax.core.setting import resolve
from hivjax.errors import InputError, unknown
from hivjax.surveillance.regions import display_name

FEWEST_STEPS_A_YEAR = 3
MOST_ESTIMATES = 1_500
MOST_SAMPLES = 20_000


def scheme_for(model: Model, study: Study) -> Scheme:
    """The scheme that the model can serve, with the study's free and fixed parameters."""
    parameters = [p.name for p in model.parameters]
    whole = Epidemic.suits(model)
    fittable = [name for name in parameters if not (whole and name in YEARLY)]
    for name in (*study.fixed, *study.priors):
        if name in parameters and name not in fittable:
            how = "beta_start, beta_end, fall_rate and fall_year" if name == "beta" else "the data"
            raise InputError(f"In a fit, {name} changes with time. It follows {how}.")
    fittable += [] if whole else list(model.shapes)
    # Transmission is always fitted over a whole epidemic, so naming it frees nothing else.
    free = None if study.free is None else [n for n in study.free if not (whole and n == "beta")]
    if free is None:
        free = list(NATURAL_HISTORY if whole else transmission_parameters(model))
    for name in free:
        if name not in fittable:
            raise unknown(f"parameter of {model.name} to fit", name, fittable)
    free += [name for name in study.priors if name in fittable and name not in free]
    free = [name for name in free if name not in study.fixed]

    setting = resolve(
        model, {k: v for k, v in study.fixed.items() if k in parameters}, None, study.preset
    )
    if not whole:
        given = {k: v for k, v in study.fixed.items() if k in model.shapes and k not in parameters}
        setting = resolve(model, setting.params, setting.initial | given)
    for name, value in setting.single().params.items():
        if isinstance(value, Curve):
            raise InputError(f"The preset makes {name} change with time, which a fit cannot use.")
    constants = tuple((name, float(value)) for name, value in setting.params.items())
    initial = tuple((k, tuple(np.ravel(v).tolist())) for k, v in setting.initial.items())
    scheme = (Epidemic if whole else Direct)(model, constants, initial, tuple(free))
    if not (whole or study.free is not None):  # a default leaves out what sits on a bound
        free = [n for n in free if n in study.priors or np.isfinite(scheme.parameter(n, 1).centre)]
    if not (whole or free):
        raise InputError(f"Name the parameters of {model.name} to fit, with --free.")
    return replace(scheme, free=tuple(free))


@dataclass(frozen=True, eq=False)
class Region:
    """A region's data with a scheme and a study: all that is needed to fit it."""

    name: str
    rows: pd.DataFrame
    scheme: Scheme
    study: Study
    steps_per_year: int = FEWEST_STEPS_A_YEAR
    through: int = 0  # simulating at least to this year lets shorter data share compiled code

    @cached_property
    def fitted(self) -> pd.DataFrame:
        rows = fitted_rows(self.rows)
        if rows.empty:
            raise InputError(
                f"{display_name(self.name)} has nothing to fit. It needs values above zero of one "
                f"of: {', '.join(FITTED)}."
            )
        if (~rows.raw).sum() > MOST_ESTIMATES or rows.raw.sum() > MOST_SAMPLES:
            raise InputError(
                f"{display_name(self.name)} has {len(rows):,} observations. The limit is "
                f"{MOST_ESTIMATES:,} estimates and {MOST_SAMPLES:,} samples for one region."
            )
        return rows.assign(coverage=self.coverage(rows.year))

    def coverage(self, years: pd.Series) -> np.ndarray:
        """ART coverage as far as the data give it, or else a typical scale-up."""
        return typical_coverage(self._known_coverage, years.to_numpy(float))

    @cached_property
    def _known_coverage(self) -> pd.Series:
        return observed_coverage(self.rows)

    @property
    def last_year(self) -> int:
        return int(self.fitted.year.max())

    @cached_property
    def span(self) -> range:
        return self.span_to(self.last_year)

    def span_to(self, last: int) -> range:
        return self.scheme.years(int(self.fitted.year.min()), max(last, self.through))

    @property
    def final_year(self) -> int:
        """The last year to report."""
        return max(self.last_year, self.study.until or 0)

    @cached_property
    def prepared(self) -> Prepared:
        return self.prepared_for(self.span)

    def prepared_for(self, span: range) -> Prepared:
        """With the likelihood's unknowns, and the study's priors."""
        prepared = self.scheme.prepare(self.rows, self.fitted, np.array(span))
        groups = set(self.fitted.group[~self.fitted.raw])
        errors = [
            error if list(GROUPS).index(error.name) in groups else error.held()
            for error in likelihood.ERRORS
        ]
        clinics = likelihood.CLINICS * bool((self.fitted.site != "").any())
        return replace(prepared, unknowns=self._as_studied((*errors, *clinics, *prepared.unknowns)))

    def _as_studied(self, unknowns: Sequence[Unknown]) -> tuple[Unknown, ...]:
        study, found = self.study, {u.name: u for u in unknowns}
        others = [*dict(self.scheme.constants), *(u.name for u in likelihood.CLINICS)]
        others += list(self.scheme.model.shapes) if isinstance(self.scheme, Direct) else []
        for name in (*study.priors, *study.fixed):
            if name not in found and name not in others:
                raise unknown("parameter of the fit", name, [*found, *others])
        found |= {k: found[k].between(*ends) for k, ends in study.priors.items() if k in found}
        found |= {k: found[k].fixed_at(value) for k, value in study.fixed.items() if k in found}
        for u in found.values():
            if u.spread and not np.isfinite(u.centre):
                raise InputError(
                    f"{u.name} starts at one of its bounds, so it has no default prior. Give one: "
                    f"--prior {u.name}=LOW:HIGH."
                )
        return tuple(found.values())

    @cached_property
    def problem(self) -> Problem:
        unknowns = tuple(u.without_prior() for u in self.prepared.unknowns)
        return Problem(self.scheme, unknowns, self.span, self.steps_per_year)

    @cached_property
    def data(self) -> Data:
        observed = likelihood.observed(self.fitted, self.span[0])
        return Data(Priors.of(self.prepared.unknowns), self.prepared.inputs, observed)

    def random(self, purpose: str) -> np.random.Generator:
        """A stream that depends on the seed and the region alone, not on what else is fitted."""
        return np.random.default_rng(
            [self.study.seed, zlib.crc32(f"{self.name} {purpose}".encode())]
        )
