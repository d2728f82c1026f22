"""One region's observations, priors and inputs, derived from its rows of the table."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hivjax.calibration.density import Data, Density
from hivjax.calibration.inputs.region_inputs import Prepared, prepare
from hivjax.calibration.inputs.treatment import observed_coverage, typical_coverage
from hivjax.calibration.observations import coverage, estimates, reports, samples, series, subgroups
from hivjax.calibration.posterior import Posterior
from hivjax.calibration.priors import Prior, Scales
from hivjax.calibration.selection import Background
from hivjax.calibration.solver import Solver
from hivjax.calibration.specification import Specification
from hivjax.calibration.study import Study
from hivjax.core.country import Tailored
from hivjax.errors import InputError, unknown
from hivjax.inference.target import Batch
from hivjax.lazy import cached_property
from hivjax.rows import Rows
from hivjax.surveillance.regions import display_name
from hivjax.surveillance.table import is_stored_result, without_subgroups

MAX_ESTIMATES = 1_500
MAX_SAMPLES = 20_000
NUMBERS = ("R0", "Rc", "Reff")
RATIOS = ("incidence_prevalence_ratio", "incidence_mortality_ratio")
# The names of results, of their dimensions, and of the observed sites.
_RESERVED = (
    *NUMBERS,
    *RATIOS,
    "chain",
    "draw",
    "region",
    "estimates",
    "ceilings",
    "samples",
    "site_effects",
    "coverage",
    "reports",
)


@dataclass(frozen=True, eq=False)
class Region:
    """All that is needed to fit one region. Derived values are computed once, on first use."""

    name: str
    rows: pd.DataFrame
    specification: Specification
    study: Study
    changed_solver: Solver | None = None  # replaces a default solver that was inaccurate
    through: int = 0  # simulating at least to this year lets shorter data share compiled code
    background: Background = field(default_factory=Background)

    @cached_property
    def totals(self) -> Rows:
        """The rows about the whole population. Spectrum's stored results give way to data."""
        is_detailed = self.specification.is_detailed
        return series.as_rows(without_subgroups(self.rows) if is_detailed else self.rows)

    @cached_property
    def evidence(self) -> tuple[Rows, list[str]]:
        """The rows about people whom the model can represent, and notes about any others."""
        if not self.specification.is_detailed:
            return self.totals, []
        rows, specification = series.with_all_columns(self.rows), self.specification
        rows = rows[~is_stored_result(rows)]
        model, observed = specification.model, tuple(specification.calibration.observed)
        for group in sorted(set(rows.group) - {"", *model.strata.get("group", ())}):
            groups = ", ".join(model.strata.get("group", ["none"]))
            raise InputError(
                f"{display_name(self.name)} has data for the group {group!r}, which {model.name} "
                f"lacks. Its groups are: {groups}. Leave those rows out, or give it the group."
            )
        rows = rows[rows.indicator.isin((*series.FITTED, *series.OF_DIAGNOSIS))]
        who = list(map(subgroups.People, rows.ages, rows.sex, rows.group))
        is_representable = {
            people: subgroups.can_represent(model, observed, people) for people in set(who)
        }
        parts = rows[[is_representable[people] and not people.is_everyone for people in who]]
        whole = series.with_all_columns(without_subgroups(self.rows))
        if len(parts):  # stored results stand in only where there are no data at all
            whole = whole[~is_stored_result(whole)]
        others = sorted(
            {
                ", ".join(filter(None, people))
                for people in is_representable
                if not is_representable[people]
            }
        )
        note = f"Rows about these people do not match the model's strata: {'; '.join(others)}."
        both = subgroups.without_repeats(pd.concat([whole, parts], ignore_index=True))
        return series.as_rows(both), ([note.replace(", both", "")] if others else [])

    @cached_property
    def usable(self) -> Rows:
        """The rows that could be fitted."""
        return self._usable[0]

    @cached_property
    def _usable(self) -> tuple[Rows, list[str]]:
        (rows, notes), counts = self.evidence, self.specification.counts
        absent = [name for name in ("plhiv", "new_infections", "aids_deaths") if not counts(name)]
        rows = series.fitted_rows(
            rows[~rows.among("indicator", absent)],
            antenatal=counts("pregnant"),
            diagnosis=counts("diagnoses"),
        )
        rows, of_reports = reports.complete(rows) if rows.counted.any() else (rows, [])
        if not (
            rows.among("indicator", series.EVIDENCE) & (rows.value > 0) | rows.raw & ~rows.counted
        ).any():
            raise InputError(
                f"{display_name(self.name)} has nothing to fit. It needs values above zero of one "
                f"of: {', '.join(series.EVIDENCE if counts('diagnoses') else series.FITTED)}."
            )
        if (~rows.raw).sum() > MAX_ESTIMATES or rows.raw.sum() > MAX_SAMPLES:
            raise InputError(
                f"{display_name(self.name)} has {len(rows):,} observations. The limit is "
                f"{MAX_ESTIMATES:,} estimates and {MAX_SAMPLES:,} samples for one region."
            )
        share = self.specification.calibration.errors["bounds"]
        stated = estimates.stated_error(rows, share)
        rows = rows.assign(art_error=self.art_error(rows.year), stated=stated)
        places = series.places_of(series.series_of(rows), series.extra_series(rows))
        return rows.assign(series=places), [*notes, *of_reports]

    @cached_property
    def further(self) -> tuple[series.Series, ...]:
        """The observed series beyond the standard ones, such as prevalence by sex."""
        return series.extra_series(self.usable)

    @cached_property
    def duplicate_series(self) -> dict[int, tuple[int, pd.Series]]:
        """The all-age series that only repeat an adult series, and are not fitted again."""
        return series.duplicate_series(self.usable) if self.specification.format > 1 else {}

    @cached_property
    def fitted(self) -> Rows:
        """The rows that enter the likelihood."""
        rows = self.usable
        return rows[~rows.among("series", self.duplicate_series) | rows.raw]

    def art_error(self, years: np.ndarray) -> np.ndarray:
        """The additional relative error of deaths, from uncertainty about the effect of ART."""
        size = self.specification.calibration.errors["deaths_on_art"]
        return size * typical_coverage(self.known_coverage, years)

    @cached_property
    def known_coverage(self) -> pd.Series:
        return observed_coverage(self.totals)

    @cached_property
    def last_year(self) -> int:
        return int(self.usable.year.max())

    @cached_property
    def span(self) -> range:
        """The years that are simulated to cover the data."""
        return self.span_to(self.last_year)

    def span_to(self, last: int) -> range:
        return self.specification.years(int(self.usable.year.min()), max(last, self.through))

    @property
    def final_year(self) -> int:
        """The last year to report."""
        return max(self.last_year, self.study.until or 0)

    @property
    def solver(self) -> Solver:
        if self.changed_solver:
            return self.changed_solver
        if self.study.solver in ("auto", "fixed"):
            return Solver("fixed", self.specification.calibration.steps_per_year)
        return Solver(self.study.solver)

    def prepare(self) -> Prepared:
        """Compute its priors and inputs now. This raises `InputError` if its data are unusable."""
        return self.prepared

    @cached_property
    def prepared(self) -> Prepared:
        return self.prepared_for(self.span)

    def prepared_for(self, span: range) -> Prepared:
        """The inputs and priors for simulating `span`. Later years add only random-walk steps."""
        prepared = prepare(
            self.specification,
            self.totals,
            self.known_coverage,
            self.fitted,
            span,
            self.background,
            self.rows,
        )
        priors = [*self._of_errors(), *self._of_model(span), *prepared.priors]
        self._check_names(priors)
        studied = tuple(self._as_studied(prior, prepared.tailored) for prior in priors)
        return replace(
            prepared, priors=studied, assumptions=(*prepared.assumptions, *self._usable[1])
        )

    def _of_errors(self) -> Iterator[Prior]:
        """Yield the priors of the observation errors. Those that no row needs are held fixed."""
        groups = set(self.fitted.family[~self.fitted.raw])
        for n, prior in enumerate(estimates.priors(self.specification.calibration.errors)):
            yield prior if n in groups else prior.held()
        yield from samples.priors(self._samples, antenatal=self.specification.counts("pregnant"))
        counted = set(self.fitted.indicator[self.fitted.counted])
        for name, prior in reports.PRIORS.items() if counted else ():
            yield prior if name in counted else prior.held()

    @property
    def _samples(self) -> Rows:
        return self.fitted[self.fitted.raw & ~self.fitted.counted]

    def _of_model(self, span: range) -> Iterator[Prior]:
        """Yield the priors of the model's fitted parameters and of their trends over time."""
        specification = self.specification
        yield from map(specification.prior, specification.free)
        for trend in specification.trends:
            logistic, walk = trend.priors(specification.prior(trend.first), span)
            yield from (prior for prior in logistic if prior.name not in specification.parameters)
            yield from walk

    def _check_names(self, priors: list[Prior]) -> None:
        specification, names = self.specification, [prior.name for prior in priors]
        for name in names:
            doubled = name in specification.parameters and name not in specification.free
            if name in _RESERVED or names.count(name) > 1 or doubled:
                raise InputError(
                    f"{specification.model.name} has a parameter called {name}, and a fit needs "
                    "that name for something else. Rename the parameter."
                )
        others = [
            *specification.parameters,
            *(prior.name for prior in (*samples.CLINICS, *samples.ROUTINE)),
        ]
        others += [] if callable(specification.calibration.seed) else specification.model.shapes
        for name in (*self.study.priors, *self.study.fixed):
            if name not in names and name not in others:
                raise unknown("parameter of the fit", name, [*names, *others])

    def _as_studied(self, prior: Prior, tailored: Tailored | None) -> Prior:
        """Return `prior` after any override by the study, or else by the region's tailoring."""
        if prior.name in self.study.priors:
            return prior.replaced_by(self.study.priors[prior.name])
        if prior.name in self.study.fixed:
            return prior.fixed_at(self.study.fixed[prior.name])
        if tailored and prior.name in tailored.priors:
            return prior.replaced_by(tailored.priors[prior.name])
        if tailored and prior.name in tailored.held and prior.name not in (self.study.free or ()):
            return prior.fixed_at(tailored.held[prior.name])
        if prior.scale and not np.isfinite(prior.loc):
            raise InputError(
                f"{prior.name} starts at one of its bounds, so it has no default prior. Give one: "
                f"--prior {prior.name}=LOW:HIGH."
            )
        return prior

    @cached_property
    def density(self) -> Density:
        forms = tuple(prior.form() for prior in self.prepared.priors)
        solver = self.solver.compiled(roomy=not self.specification.is_wide)
        return Density(self.specification, forms, self.span, solver, self.further)

    @cached_property
    def data(self) -> Data:
        rows, first, known = self.fitted, self.span[0], self.known_coverage
        spectrum = self.background.spectrum
        return Data(
            Scales.of(self.prepared.priors),
            self.prepared.inputs,
            estimates.to_arrays(rows[~rows.raw], first),
            samples.to_arrays(
                self._samples,
                first,
                antenatal=self.specification.counts("pregnant"),
                at_year_end=bool(spectrum and spectrum.at_year_end),
            ),
            reports.to_arrays(rows[rows.counted], first),
            coverage.to_arrays(known[known.index <= self.last_year], np.array(self.span)),
            np.float64(self.solver.steps_per_year),
        )

    @cached_property
    def batch(self) -> Batch:
        """The region's log density, with its data on the device that is current at first use."""
        return Batch.of(Posterior(self.density), [self.data])

    def random(self, purpose: str) -> np.random.Generator:
        """A random generator that depends only on the seed, the region and the purpose."""
        return np.random.default_rng(
            [self.study.seed, zlib.crc32(f"{self.name} {purpose}".encode())]
        )
