"""A model: its compartments, its parameters, and the pure function that gives its flows."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hivjax.core.flows import Flow
from hivjax.core.services import Services
from hivjax.errors import InputError, unknown
from hivjax.lazy import IMPORT_LOCK
from hivjax.views import HasNotebookView

if TYPE_CHECKING:
    from hivjax.core.calibration import Calibration

# Outputs that every model has, with their meanings.
COMMON_OUTPUTS = {
    "population": "everyone",
    "plhiv": "people in the infected compartments",
    "new_infections": "new infections a year",
    "aids_deaths": "deaths from HIV a year",
    "cumulative_infections": "new infections since the start",
    "cumulative_deaths": "deaths from HIV since the start",
}
# With strata, the first four and each tally are also given for every cell, under this ending.
BY_STRATUM = "_by_stratum"
RESERVED = (*COMMON_OUTPUTS, "total", "time", "member", "stage", "ok", "reason")


class _MissingError(InputError, AttributeError):
    """Bad input to a caller, and what `hasattr` and `getattr` look for."""


class Values:
    """Named values as a model's functions see them: `y.S`, or `y["S"]`."""

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        self._kind, self._values = kind, values

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise unknown(self._kind, name, self._values)
        return self._values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._values:
            raise _MissingError(*unknown(self._kind, name, self._values).args)
        return self._values[name]

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __or__(self, changes: Mapping[str, Any]) -> "Values":
        return Values(self._kind, {**self._values, **changes})


@dataclass(frozen=True)
class Compartment:
    """A class of people. With `stages`, it is an array of that length."""

    name: str
    meaning: str
    _: KW_ONLY
    infected: bool = False
    stages: int | None = None

    def __post_init__(self) -> None:
        if self.stages is not None and not (isinstance(self.stages, int) and self.stages >= 1):
            raise InputError(f"{self.name} needs a whole number of stages, at least 1.")

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.stages is None else (self.stages,)


@dataclass(frozen=True)
class Parameter:
    """A number that the flows depend on. A `control` is an intervention: R0 sets it to zero."""

    name: str
    default: float
    unit: str
    meaning: str
    _: KW_ONLY
    lower: float = 0.0
    upper: float = math.inf
    control: bool = False

    def __post_init__(self) -> None:
        if not self.lower <= self.default <= self.upper:
            raise InputError(f"The default of {self.name} must be {self.allowed}.")

    @property
    def allowed(self) -> str:
        if self.upper < math.inf:
            return f"from {self.lower:g} to {self.upper:g}"
        return f"at least {self.lower:g}" if self.lower > -math.inf else "finite"


@dataclass(frozen=True, eq=False)
class Input:
    """An array that the flows depend on, such as mortality by sex and age.

    It is given among the parameters, as an array or a `Table` with time last. It is never swept
    or fitted itself: a `Parameter` that multiplies it can be.
    """

    name: str
    default: np.ndarray
    unit: str
    meaning: str


@dataclass(frozen=True)
class Preset:
    """A named setting: parameter values, and optionally an initial state."""

    params: Mapping[str, Any] = field(default_factory=dict)
    initial: Mapping[str, Any] | None = None


Derived = Callable[[Values, Values], Mapping[str, Any]]
Measure = Callable[[Values, Values], Any]


@dataclass(frozen=True)
class Lever:
    """An intervention that scenarios and budgets can move by name.

    Attributes:
        meaning: What its amount measures.
        change: `change(y, p, amount)` gives the parameters that differ at that amount. At the
            `neutral` amount they must equal those of `p`.
        assumes: What a reader of its results should know. Reports repeat it.
        pool: The people whom it could serve. With a pool, a lever can have a cost and a budget.
        reached: Makes the amount a target, and gives the level achieved. `change` must then leave
            alone a model that already does better.
        lifelong: Those served must go on being served, so a budget never cuts it unasked.
        efficacy: Marks prevention that multiplies risk by `1 - efficacy * amount`. Users can then
            give its present coverage, and the amount is negative where that falls.
        own_risk: That prevention lowers only the risk of those who get it, not their partners'.
        assumed: How it takes its present level, if `p["present:NAME"]` is absent or negative.
        aim: Gives the same lever for some cells of the model's `Services.groups`.
        after_feedback: It changes the model's `Services.rates`, so it acts once they are known.
        against: Marks a loss of services, which acts last. It gives quantities that `change` finds
            in `p`, as they would have been without the loss.
        withdraw: A lever that takes a share of this one service away.
    """

    name: str
    meaning: str
    change: Callable[[Values, Values, Any], Mapping[str, Any]]
    _: KW_ONLY
    assumes: str = ""
    neutral: float = 0.0
    upper: float = 1.0
    pool: Measure | None = None
    reached: Measure | None = None
    lifelong: bool = False
    efficacy: float | None = None
    own_risk: bool = False
    assumed: str = ""
    aim: "Callable[[frozenset[str]], Lever] | None" = None
    after_feedback: bool = False
    against: Derived | None = None
    withdraw: "Lever | None" = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(HasNotebookView):
    """A compartmental model. Everything else in hivjax is derived from its `flows`.

    Each function takes the state `y` and the parameters `p`, with curves already evaluated at the
    current time. `y.total` is the whole population.

    Attributes:
        flows: Gives the list of flows.
        initial: The default initial state. Compartments left out are zero.
        outputs: Gives further named quantities to report.
        feedback: Gives quantities that follow the state, such as a treatment rate that tracks a
            target. They join `p`, and reproduction numbers hold them fixed.
        infection_free: Gives the infection-free counterpart of `y`. By default the infected
            compartments are emptied.
        levers: The interventions that it can represent. They change the parameters in this order,
            before `feedback`.
        services: What else scenarios and budgets know: its groups, and its disability weights.
        calibration: How it is fitted to a region. By default, as it is written.
        inputs: Arrays that join `p`.
        strata: Set by `stratify`: the labels on each of the last axes of every compartment.
        shares: Set by `stratify`: how a number of people is divided among those cells.
    """

    name: str
    compartments: Sequence[Compartment]
    parameters: Sequence[Parameter]
    flows: Callable[[Values, Values], Sequence[Flow]]
    initial: Mapping[str, Any]
    description: str = ""
    unit: str = "people"
    presets: Mapping[str, Preset] = field(default_factory=dict)
    outputs: Derived | None = None
    feedback: Derived | None = None
    infection_free: Derived | None = None
    levers: Sequence[Lever] = ()
    services: Services = field(default_factory=Services)
    calibration: "Calibration | None" = None
    inputs: Sequence[Input] = ()
    strata: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    shares: np.ndarray = field(default_factory=lambda: np.ones(()))

    def __post_init__(self) -> None:
        names = [c.name for c in self.compartments]
        values = [p.name for p in self.parameters] + [
            model_input.name for model_input in self.inputs
        ]
        for group in (names, values, [v.name for v in self.levers]):
            for name, count in Counter(group).items():
                if count > 1:
                    raise InputError(f"Model {self.name} declares {name} twice.")
        for name in names:
            if name in RESERVED:
                raise InputError(f"A compartment cannot be called {name!r}: hivjax uses that name.")
        for name in self.initial:
            if name not in names:
                raise unknown("compartment in the initial state", name, names)
        if self.calibration is not None and not hasattr(self.calibration, "check"):
            raise InputError("A model's calibration must be a hivjax.Calibration.")

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {c.name: (*c.shape, *self.shares.shape) for c in self.compartments}

    def strata_of(self, output: str) -> tuple[str, ...]:
        """The dimensions that are an output's last axes."""
        has_strata = output in self.shapes or output.endswith(BY_STRATUM)
        return tuple(self.strata) if has_strata else ()

    @property
    def infected(self) -> tuple[str, ...]:
        return tuple(c.name for c in self.compartments if c.infected)

    def equations(self) -> list[object]:
        """What its functions compute, in a form that can be hashed."""
        with IMPORT_LOCK:
            from hivjax.core.equations import unchanged_equations

        return unchanged_equations(self)

    def __repr__(self) -> str:
        sizes = f"{len(self.compartments)} compartments, {len(self.parameters)} parameters"
        return f"<Model {self.name}: {sizes}>"
