"""The present coverage of services: as the user gives it, as the data give it, or assumed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from hivjax.core.model import Model
from hivjax.core.services import present_of
from hivjax.errors import InputError
from hivjax.policy import aims
from hivjax.policy.aims import Part
from hivjax.policy.baseline import ScenarioInput
from hivjax.policy.intervention_model import InterventionModel
from hivjax.policy.plans import lever_of
from hivjax.tomlfile import as_number, located

ASSUMED = "assumed"
PRESENT = ["service", "level", "source"]  # the columns of its table
_INDICATORS = {"diagnosed": "diagnosed", "suppression": "suppressed"}  # by lever
_STALE = 5  # years before the end of the data, beyond which a level is not today's


@dataclass(frozen=True)
class Level:
    lever: str
    group: str
    value: float
    source: str


class Present:
    """`given` maps `LEVER` or `LEVER@GROUP` to a share, or to a table of them by region."""

    def __init__(self, given: object, origin: ScenarioInput) -> None:
        self._model = origin.model
        self.cascade = [
            v.name for v in origin.model.levers if v.reached and (v.assumed or v.lifelong)
        ]
        self.levels: dict[str, list[Level]] = {region: [] for region in origin.regions}
        with located("Present coverage"):
            if not isinstance(given, Mapping):
                raise InputError(f"Expected a table such as condoms = 0.5, not {given!r}.")
            services = {_service(origin.model, str(key)): values for key, values in given.items()}
            for (lever, group), values in services.items():
                for region, value in origin.shares(values).items():
                    share = as_number(value, aims.label(lever, group), 0, 1)
                    self.levels[region].append(Level(lever, group, share, "given"))
        self.warnings = origin.unused_regions(services.values())
        for region, levels in self.levels.items():
            for model_lever in origin.model.levers:
                if (
                    model_lever.assumed
                    and model_lever.name in _INDICATORS
                    and not self.of(region, model_lever.name)
                ):
                    levels += _observed(origin, region, model_lever.name)

    def of(self, region: str, lever: str) -> list[Level]:
        return [level for level in self.levels[region] if level.lever == lever]

    def groups(self, lever: str) -> list[str]:
        return [level.group for region in self.levels for level in self.of(region, lever)]

    def within(self, region: str, part: Part) -> Level | None:
        """Return the present level of the narrowest group that contains `part`, if any."""
        sizes = {
            level: len(cells)
            for level in self.of(region, part.name)
            if part.cells <= (cells := aims.cells_of(self._model, level.group))
        }
        return min(sizes, key=sizes.__getitem__, default=None)

    def constants(self, region: str, machine: InterventionModel) -> dict[str, float]:
        values = {present_of(lever.name): -1.0 for lever in self._model.levers if lever.assumed}
        values |= {present_of(level.lever): level.value for level in self.levels[region]}
        for part in (*machine.acting, *machine.measured):
            if part.lever.efficacy is not None:
                level = self.within(region, part)
                values[present_of(part.key)] = level.value if level else 0.0
        return values

    def behind(
        self,
        region: str,
        used: Sequence[tuple[str, str]],
        modelled: Mapping[tuple[str, str], float],
    ) -> list[tuple[str, float, str]]:
        """A row for each lever and group in `used`, with its level and the source of that."""
        levers, rows = {lever.name: lever for lever in self._model.levers}, []
        for name, group in dict.fromkeys(pair for pair in used if pair[0] in levers):
            lever, label = levers[name], aims.label(name, group)
            parts = aims.pieces(self._model, lever, [group, *self.groups(name)])
            cells = aims.cells_of(self._model, group)
            known = [self.within(region, part) for part in parts if part.cells <= cells]
            if all(known):
                source = " and ".join(dict.fromkeys(level.source for level in known if level))
            elif lever.assumed or lever.efficacy is not None:
                source = ASSUMED
            else:
                source = "the model"
            if (name, group) in modelled:
                rows.append((label, modelled[name, group], source))
        return rows


def overridden(in_file: object, given: object) -> object:
    """A file's present coverage, with what the caller gave laid over it."""
    if isinstance(in_file, Mapping) and isinstance(given, Mapping):
        return {**in_file, **given}
    return next((table for table in (given, in_file) if table is not None), {})


def assumptions(model: Model, table: pd.DataFrame) -> list[str]:
    """A sentence for each service in `table` whose present level is assumed."""
    assumed = {label.partition("@")[0] for label in table.service[table.source == ASSUMED]}
    return [
        f"No present level is known for {lever.name}. "
        + (lever.assumed or "Its amount is counted on top of whatever is in use today.")
        for lever in model.levers
        if lever.name in assumed
    ]


def _service(model: Model, key: str) -> tuple[str, str]:
    name, aimed, group = key.partition("@")
    by_indicator = {indicator: lever for lever, indicator in _INDICATORS.items()}
    lever = lever_of(model, by_indicator.get(name.strip().lower(), name.strip()))
    if not lever.assumed and lever.efficacy is None:
        able = [v.name for v in model.levers if v.assumed or v.efficacy is not None]
        raise InputError(
            f"The level of {lever.name} comes from the model. It can be given for: "
            f"{', '.join(able) or 'no lever'}."
        )
    if not aimed:
        return lever.name, ""
    group = aims.group_name(model, group)
    if lever.efficacy is None:
        raise InputError(f"{lever.name} has one present level for everyone, not one for {group}.")
    aims.check_aim(model, lever.name)
    return lever.name, group


def _observed(origin: ScenarioInput, region: str, lever: str) -> list[Level]:
    """The latest value for both sexes and everyone, of adults where there is a choice."""
    rows = origin.observations(region)
    if rows is None:
        return []
    rows = rows[(rows.indicator == _INDICATORS[lever]) & rows.ages.isin(["15+", "15-49", "all"])]
    for column, everyone in (("sex", "both"), ("group", "")):
        if column in rows:
            rows = rows[rows[column].fillna(everyone) == everyone]
    rows = rows[rows.year >= (origin.last_year(region) or 0) - _STALE]
    if rows.empty:
        return []
    rows = rows[rows.region == rows.region.iloc[0]]
    latest = rows.sort_values(["year", "ages"], ascending=[False, True]).iloc[0]
    return [Level(lever, "", float(latest.value), f"data of {latest.year}")]
