"""Which parameters matter: rank correlations, Sobol indices and elasticities of one output."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hivjax import runtime
from hivjax.analysis.device_sobol import radial_responses
from hivjax.analysis.elasticity import member_elasticities
from hivjax.analysis.prcc import prcc, significance
from hivjax.analysis.response import R, checked_request, responses
from hivjax.analysis.sobol import radial_design, sobol_indices
from hivjax.core.checks import checked_range
from hivjax.core.curves import Curve
from hivjax.core.equations import with_current_model
from hivjax.core.model import Model
from hivjax.core.setting import Setting, resolve
from hivjax.ensembles import devices
from hivjax.ensembles.designs import design
from hivjax.errors import InputError, SolveError, unknown

METHODS = ("prcc", "sobol", "elasticity")
COLUMNS = ["method", "parameter", "value", "lower", "upper"]
MAX_SAMPLES = 2**20
ELASTICITY_MEMBERS = 127
SPARE_MEMBERS = 8  # beyond one a parameter, for a regression to mean anything
# An output is constant if its spread, relative to its size, is no more than the solver's error.
_CONSTANT = 1e-6

Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The result of `sensitivity`. Intervals are 95%.

    Attributes:
        time: When the output was read; None for R with constant parameters.
        point: The parameter values at which the elasticities were taken.
        indices: Columns `method, parameter, value, lower, upper`.
        prcc: Columns `time, parameter, value, lower, upper, p_value, significance`, for each time
            at which the output varies. For R there is one time.
        members: The Latin hypercube: a column a parameter, then `output`, NaN where a run failed.
        runs: How many runs of the model were made, and `failed` how many of them gave no result.
        warnings: Sentences to read before the numbers.
    """

    model: Model
    output: str
    time: float | None
    ranges: Ranges
    point: Mapping[str, float]
    indices: pd.DataFrame
    prcc: pd.DataFrame
    members: pd.DataFrame
    runs: int
    failed: int
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        table = self.indices.pivot(index="parameter", columns="method", values="value")
        title = f"Sensitivity of {self.output} in {self.model.name}"
        return "\n".join([title, *self.warnings, table.round(3).to_string()])


@with_current_model
def sensitivity(
    model: Model,
    vary: Ranges,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    *,
    preset: str | None = None,
    output: str = R,
    times: Any = None,
    methods: str | Sequence[str] = METHODS,
    samples: int = 1024,
    seed: int = 0,
) -> Sensitivity:
    """How much `output` depends on each parameter in `vary`, all independent and uniform.

    Args:
        vary: `{name: (low, high)}`. Other parameters keep their values, as in `simulate`.
        output: "R", the reproduction number, or any output; stages are summed.
        times: As in `simulate`. The indices are for the last, and PRCC is also given for the
            others. R needs times only if there are curves.
        methods: Any of "prcc", "sobol" and "elasticity". An elasticity is taken at the parameters'
            own values (the middle of the range for one that is zero or outside it); its interval
            shows how it differs across the ranges.
        samples: Members of the Latin hypercube. Sobol indices take the next power of two, times
            two more than the number of parameters.

    Raises:
        InputError: The output is constant, or the request is impossible.
        SolveError: Too few members could be solved.

    Example:
        >>> import hivjax
        >>> ranges = {"beta": (0.1, 0.3), "c": (0.5, 0.9)}
        >>> found = hivjax.sensitivity(hivjax.model("ale"), ranges, methods=["prcc"])
        >>> found.indices[["parameter", "value"]].round(2)
          parameter  value
        0      beta   0.98
        1         c  -0.96
    """
    setting = resolve(model, params, initial, preset).single()
    ranges, methods = _checked_ranges(model, vary), _checked_methods(methods)
    fewest = len(ranges) + SPARE_MEMBERS
    if not isinstance(samples, Integral) or not fewest <= samples <= MAX_SAMPLES:
        raise InputError(
            f"samples must be a whole number from {fewest} to {MAX_SAMPLES:,}, not {samples!r}."
        )
    point = {name: _central(setting.params[name], *ranges[name]) for name in ranges}
    setting = resolve(model, setting.params | point, setting.initial)
    timed, times = times is not None, checked_request(setting, output, times)
    runtime.check_memory(8 * samples * (4 * len(times) + 2 * (len(ranges) + 2) ** 2), "The samples")

    study = _Study(setting, output, times, ranges, seed)
    members = pd.DataFrame(dict(design(ranges, samples, seed=seed)))
    # The hypercube always runs: it finds a constant output before any longer work.
    values = study.hypercube(members, over_time="prcc" in methods)
    correlations = study.correlations(members, values, wanted="prcc" in methods)
    if "sobol" in methods:
        study.sobol(1 << (int(samples) - 1).bit_length())
    if "elasticity" in methods:
        study.elasticities(point)
    if not study.rows:
        raise SolveError(" ".join(study.warnings))
    members.insert(len(ranges), "output", values[:, -1], allow_duplicates=True)
    return Sensitivity(
        model,
        output,
        float(times[-1]) if timed else None,
        ranges,
        point,
        pd.DataFrame(study.rows, columns=COLUMNS),
        correlations,
        members,
        study.runs,
        study.failed,
        tuple(study.warnings),
    )


@dataclass
class _Study:
    """The runs of one analysis, and the rows and warnings that they have given so far."""

    setting: Setting
    output: str
    times: np.ndarray
    ranges: Ranges
    seed: int
    runs: int = 0
    failed: int = 0
    rows: list[tuple[Any, ...]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def run(self, varied: Mapping[str, np.ndarray], times: np.ndarray) -> tuple[np.ndarray, str]:
        """The output by member and time, and text that describes any failures."""
        values, reasons = responses(self.setting, self.output, times, varied)
        return values, self.counted(len(values), reasons)

    def counted(self, runs: int, reasons: list[str]) -> str:
        self.runs += runs
        self.failed += len(reasons)
        if not reasons:
            return ""
        commonest = Counter(reasons).most_common(1)[0][0]
        return f"{len(reasons):,} of {runs:,} members failed ({commonest})"

    def hypercube(self, members: pd.DataFrame, over_time: bool) -> np.ndarray:
        varied = {name: members[name].to_numpy() for name in self.ranges}
        values, failures = self.run(varied, self.times if over_time else self.times[[0, -1]])
        final = values[np.isfinite(values[:, -1]), -1]
        if len(final) < len(self.ranges) + SPARE_MEMBERS:
            raise SolveError(f"{failures}, which leaves too few to analyse. Narrow the ranges.")
        if _is_constant(final):
            raise InputError(
                f"{self.output} is constant: it is {final[0]:.6g} in all {len(final):,} members"
                f"{' that could be solved' if failures else ''}, so it does not depend on "
                f"{', '.join(self.ranges)} here. Choose another output or other parameters."
            )
        if failures:
            self.warnings.append(
                f"In the Latin hypercube, {failures}. They are left out, so the results describe "
                "only the part of the ranges that could be solved."
            )
        return values

    def correlations(self, members: pd.DataFrame, values: np.ndarray, wanted: bool) -> pd.DataFrame:
        columns = ["time", *COLUMNS[1:], "p_value", "significance"]
        if not wanted:
            return pd.DataFrame(columns=columns)
        ok = np.isfinite(values[:, -1])
        times, varies = self.times[-values.shape[1] :], ~_is_constant(values[ok])
        if constant := np.count_nonzero(~varies[1:]):  # the start is usually the same for all
            self.warnings.append(
                f"{self.output} is constant at {constant} of the {len(times) - 1} times after the "
                "start, so those have no PRCC."
            )
        statistics = np.stack(prcc(members.to_numpy()[ok], values[ok][:, varies]))
        self.add("prcc", statistics[:3, :, -1])
        rows = [
            (time, name, *statistics[:, j, t], significance(statistics[3, j, t]))
            for t, time in enumerate(times[varies])
            for j, name in enumerate(self.ranges)
        ]
        return pd.DataFrame(rows, columns=columns)

    def radial_runs(self, points: int) -> tuple[Any, str]:
        """The output by point and column of the design, and text that describes any failures."""
        ends, plan = self.times[[0, -1]], (self.ranges, points, self.seed)
        if self.output != R and devices.kind_of(None) == "cuda":
            on_gpu, reasons = radial_responses(self.setting, self.output, ends, *plan)
            return on_gpu, self.counted(on_gpu.size, reasons)
        values, failures = self.run({k: v.ravel() for k, v in radial_design(*plan).items()}, ends)
        return values[:, -1].reshape(points, -1), failures

    def sobol(self, points: int) -> None:
        values, failures = self.radial_runs(points)
        values = values[(abs(values) < np.inf).all(axis=1)]
        samples = values[:, [0, -1]]
        if len(values) < points / 2 or _is_constant(np.array([samples.min(), samples.max()])):
            cause = failures or f"{self.output} hardly ever varies"
            self.warnings.append(f"There are no Sobol indices: {cause}.")
            return
        if failures:
            self.warnings.append(
                f"In the Sobol design, {failures}. The indices rest on the {len(values):,} of "
                f"{points:,} points that have no failure, and may be biased."
            )
        indices = sobol_indices(values, self.seed)
        self.add("sobol_first", indices.first)
        self.add("sobol_total", indices.total)
        if (widest := np.max(np.ptp(np.hstack(indices), axis=0))) > 0.3:
            self.warnings.append(
                f"The Sobol indices are imprecise: one interval is {widest:.2g} wide. "
                "Use more samples."
            )

    def elasticities(self, point: Mapping[str, float]) -> None:
        others = design(self.ranges, ELASTICITY_MEMBERS, seed=self.seed)
        varied = {name: np.append(point[name], others[name]) for name in self.ranges}
        by_member = member_elasticities(self.setting, self.output, self.times[[0, -1]], varied)
        ok = np.isfinite(by_member).all(axis=1)
        if not ok[0]:
            self.warnings.append(
                f"There are no elasticities: at the central values {self.output} is zero, or has "
                "no finite slope."
            )
            return
        if not ok.all():
            self.warnings.append(
                f"{np.count_nonzero(~ok)} of {len(ok)} members have no elasticities, and are left "
                "out of their intervals."
            )
        lower, upper = np.quantile(by_member[ok], (0.025, 0.975), axis=0)
        centre = by_member[0]
        self.add("elasticity", [centre, np.minimum(lower, centre), np.maximum(upper, centre)])

    def add(self, method: str, estimates: Any) -> None:
        self.rows += [(method, *row) for row in zip(self.ranges, *estimates, strict=True)]


def _is_constant(values: np.ndarray) -> Any:
    return np.ptp(values, axis=0) <= _CONSTANT * np.abs(values).max(axis=0)


def _central(value: Any, low: float, high: float) -> float:
    inside = not isinstance(value, Curve) and low <= value <= high
    return float(value) if inside and value != 0 else (low + high) / 2


def _checked_ranges(model: Model, vary: Ranges) -> dict[str, tuple[float, float]]:
    parameters = {p.name: p for p in model.parameters}
    ranges = dict(design(vary, 1).ranges)
    for name, (low, high) in ranges.items():
        if name not in parameters:
            raise unknown(f"parameter of {model.name}", name, parameters)
        if low == high:
            raise InputError(f"The range of {name} is one value, {low:g}, so it cannot vary.")
        checked_range(parameters[name], (low, high))
    return ranges


def _checked_methods(methods: str | Sequence[str]) -> list[str]:
    names = [str(name).lower() for name in ([methods] if isinstance(methods, str) else methods)]
    for name in names or [""]:
        if name not in METHODS:
            raise unknown("method", name, METHODS)
    return names
