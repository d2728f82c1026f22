"""How a model is fitted to a region."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

from hivjax.core.country import Country, Tailored
from hivjax.core.model import Model, Parameter, Values
from hivjax.errors import InputError, unknown

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

DeclaredPrior: TypeAlias = "float | tuple[float, float] | Distribution"
OfRegion = Callable[[Values, Values], Any]
Seeding = Callable[[Mapping[str, Any], Values, Values], Mapping[str, Any]]

AGES = ("15-49", "15+")
COUNTS = ("population", "plhiv", "new_infections", "aids_deaths", "on_art")
# A model that has these too can be fitted to clinics as EPP is, or to case reports.
FURTHER_COUNTS = (
    "pregnant",
    "pregnant_with_hiv",
    "diagnoses",
    "aids_diagnoses",
    "late_diagnoses",
    "undiagnosed",
)
# What the functions of a calibration can read of a region. Each has a value a year.
REGION = (
    "year",
    "population_15_49",
    "population_50",
    "growth_15_49",
    "growth_50",
    "art_coverage",
    "prevalence",
)
ERRORS = {
    "prevalence": 0.05,
    "deaths": 0.10,
    "incidence": 0.10,
    "deaths_on_art": 0.5,
    "bounds": 1.0,
    "drift": 0.0,
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """What a `Model` declares, so that `fit` can follow a country with it.

    Its functions take `p` and `region`. `p` has every parameter, with a value a year for those
    that vary. `region` has a value a year of `year`, `population_15_49`, `population_50`,
    `growth_15_49`, `growth_50`, `art_coverage` and, roughly as the data give it, `prevalence`.

    Attributes:
        priors: The parameters that are fitted by default. A prior is a numpyro distribution, a 95%
            range `(low, high)`, or a standard deviation about the parameter's value, on the log or
            logit scale where it has bounds.
        parameters: Further parameters, which only the calibration uses.
        fixed: Values that a fit uses in place of the model's defaults.
        shared: The parameters that a pooled fit takes to be the same in every region.
        varying: Parameters that are smooth curves of time. The first is transmission.
        driven: For each parameter that follows the data, a function that gives its yearly values.
        seed: The compartment of the first cases, or `seed(state, p, region)`, which turns the
            model's own first state into the region's. Their number is fitted, as
            `p.seed_prevalence`. With no seed and nothing varying, a fit starts at the first data
            from the model's own state.
        start: The year in which a seeded epidemic starts, if the data do not begin near it.
        observed: For ages `15+`, and `15-49` if the model has them, the outputs or compartments
            whose sum is each of `population`, `plhiv`, `new_infections`, `aids_deaths` and
            `on_art`. The first four default to the model's own, and one with no outputs is not
            fitted. A model with both ages counts the region's people; the shares of any other are
            multiplied by the population.
        reported: Outputs that a fit gives for each year beside Rc and Reff, each with its meaning.
        transmitting: For a model with groups, the input by group that multiplies infectiousness.
            A fit then gives each group's own R0, and the share of infections that it causes.
        fit_coverage: Count ART coverage as evidence, where the model cannot be made to meet it.
        yearly_flows: Compare deaths and infections with their sum over the year that ends, not
            with their rate at its end.
        errors: The least relative error of `prevalence`, `deaths` and `incidence`;
            `deaths_on_art`, a further error of deaths at full coverage; `bounds`, the share of a
            long series' stated uncertainty that sets it apart from the model; and `drift`, by how
            much a year a forecast of deaths or infections may stray beyond that.
        early_growth: Roughly how fast a small epidemic grows in each year. It speeds sampling up,
            and changes no result.
        sketch: For a model with many strata: `sketch(state, p, region)` gives a few cheap curves
            that resemble the logs of its own. It too speeds sampling up, and changes no result.
        steps_per_year: The fixed steps to try first.
        tailor: Makes the model's `inputs` and first state from what is known of a region.
        options: From the indicators and the groups in the data, options for the model's `build`.
        sampler: Settings of `Sampler` that suit the model, for a fit that is given none.
        uneven_risk: For a model without risk groups, the scale of the prior on differences in
            contacts that the data cannot show. Above 0, a fit also reports `Fit.uneven_r0`.

    Example:
        >>> import hivjax
        >>> hivjax.Calibration(varying=["beta"], priors={"delta": (0.05, 0.2)}, seed="I").varying
        ('beta',)
    """

    priors: Mapping[str, DeclaredPrior] = field(default_factory=dict)
    parameters: Sequence[Parameter] = ()
    fixed: Mapping[str, float] = field(default_factory=dict)
    shared: Sequence[str] = ()
    varying: Sequence[str] = ()
    driven: Mapping[str, OfRegion] = field(default_factory=dict)
    seed: str | Seeding | None = None
    start: int | None = None
    observed: Mapping[str, Mapping[str, str | Sequence[str]]] = field(default_factory=dict)
    reported: Mapping[str, str] = field(default_factory=dict)
    transmitting: str | None = None
    fit_coverage: bool = False
    yearly_flows: bool = True
    errors: Mapping[str, float] = field(default_factory=dict)
    early_growth: OfRegion | None = None
    sketch: Callable[[Mapping[str, Any], Values, Values], Any] | None = None
    steps_per_year: int = 3
    tailor: Callable[[Country], Tailored] | None = None
    options: Callable[[frozenset[str], Sequence[str]], Mapping[str, object]] | None = None
    sampler: Mapping[str, Any] = field(default_factory=dict)
    uneven_risk: float = 0.0

    def __post_init__(self) -> None:
        for name in ("shared", "varying"):
            object.__setattr__(self, name, _names(getattr(self, name)))
        for name, size in self.errors.items():
            if name not in ERRORS:
                raise unknown("error of a calibration", name, ERRORS)
            if not (size > 0 or (size == 0 and name in ("deaths_on_art", "bounds", "drift"))):
                raise InputError(f"The error of {name} must be above 0, not {size}.")
        object.__setattr__(self, "errors", ERRORS | dict(self.errors))
        for ages, counts in self.observed.items():
            if ages not in AGES:
                raise unknown("observed age group", ages, AGES)
            for name in counts:
                if name not in (known := (*COUNTS, *FURTHER_COUNTS)):
                    raise unknown("observed count", name, known)
            if ages == "15-49" and (absent := [n for n in COUNTS[:4] if n not in counts]):
                raise InputError(f"Say which outputs are {', '.join(absent)} at ages 15-49.")
        adult_counts = {
            "15+": {name: name for name in COUNTS[:4]} | dict(self.observed.get("15+", {}))
        }
        sums = {
            ages: {name: _names(outputs) for name, outputs in counts.items()}
            for ages, counts in (dict(self.observed) | adult_counts).items()
        }
        object.__setattr__(self, "observed", sums)
        if not (isinstance(self.steps_per_year, int) and 1 <= self.steps_per_year <= 200):
            raise InputError("steps_per_year must be a whole number from 1 to 200.")
        check_uneven_risk(self.uneven_risk, "uneven_risk")

    def check(self, model: Model) -> None:
        """Check that every name in the calibration is one that the model has."""
        model_parameters = [p.name for p in model.parameters]
        known = [*model_parameters, *(p.name for p in self.parameters)]
        if twice := [name for name in known if known.count(name) > 1]:
            raise InputError(f"Model {model.name} and its calibration declare {twice[0]} twice.")
        for names, allowed in (
            (self.priors, [*known, *model.shapes]),
            ((*self.fixed, *self.shared, *self.varying), known),
            (self.driven, model_parameters),
        ):
            for name in names:
                if name not in allowed:
                    raise unknown(f"parameter in the calibration of {model.name}", name, allowed)
        if isinstance(self.seed, str) and self.seed not in model.infected:
            raise unknown("infected compartment to seed", self.seed, model.infected)


def check_uneven_risk(spread: object, name: str) -> None:
    if isinstance(spread, bool) or not (isinstance(spread, Real) and 0 <= float(spread) <= 100):
        raise InputError(f"{name} must be a number from 0 to 100, not {spread!r}.")


def _names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)
