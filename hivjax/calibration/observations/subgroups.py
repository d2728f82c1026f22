"""Matches the ages, sex and group of an observation to the cells of a stratified model."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from hivjax.core.model import Model
from hivjax.surveillance.table import AGES, SEXES, age_group

KEYS = ["ages", "sex", "group"]
_OLDEST = 200


class People(NamedTuple):
    ages: str
    sex: str = "both"
    group: str = ""

    @property
    def is_everyone(self) -> bool:
        return self.ages in AGES and (self.sex, self.group) == ("both", "")


def age_range(ages: str) -> range:
    first, _, last = ("0+" if ages == "all" else ages).replace("+", f"-{_OLDEST}").partition("-")
    return range(int(first), int(last) + 1)


def dimensions(model: Model) -> dict[str, tuple[str, ...]]:
    """The model's strata that a table can refer to: those named sex, age and group."""
    sound = {
        "sex": lambda label: label in SEXES[1:],
        "age": lambda label: age_group(label) == label,
        "group": lambda label: True,
    }
    return {
        name: labels
        for name, labels in model.strata.items()
        if name in sound and all(map(sound[name], labels))
    }


def cells_of(model: Model, people: People) -> np.ndarray | None:
    """A mask of the cells that hold these people, or None if the strata cannot isolate them."""
    known, marks = dimensions(model), np.ones(model.shares.shape, bool)
    wanted = {"sex": people.sex.replace("both", ""), "group": people.group}
    chosen = {name: [label] for name, label in wanted.items() if label}
    if "age" in known:
        years = age_range(people.ages)
        chosen["age"] = [band for band in known["age"] if set(age_range(band)) <= set(years)]
        if sum(len(age_range(band)) for band in chosen["age"]) != len(years):
            return None
    for name, labels in chosen.items():
        if not set(labels) <= set(known.get(name, ())):
            return None
        axis = list(model.strata).index(name)
        marks &= np.isin(known[name], labels).reshape(-1, *[1] * (marks.ndim - axis - 1))
    return marks


def can_represent(model: Model, observed_ages: tuple[str, ...], people: People) -> bool:
    has_ages = "age" in dimensions(model) or people.ages in observed_ages
    return people.is_everyone or (has_ages and cells_of(model, people) is not None)


def without_repeats(rows: pd.DataFrame) -> pd.DataFrame:
    """Drop each row whose people are all covered by finer rows of the same kind and year."""
    kinds = defaultdict(list)
    whole = rows[rows.site == ""]
    for row in whole.itertuples():
        sexes = SEXES[1:] if row.sex == "both" else [row.sex]
        who = frozenset((age, sex) for age in age_range(row.ages) for sex in sexes)
        is_sample = not np.isnan(row.sample_size)
        kinds[row.indicator, row.year, row.group, is_sample and row.source].append((row.Index, who))
    repeats = [
        label
        for kind in kinds.values()
        for label, who in kind
        if who == frozenset().union(*(other for _, other in kind if other < who))
    ]
    # A survey's value for everyone was made from those for its groups.
    surveys = whole[whole.sample_size.notna() & (whole.group != "")]
    again = pd.MultiIndex.from_frame(whole[["year", "source"]]).isin(
        pd.MultiIndex.from_frame(surveys[["year", "source"]])
    )
    combined = whole.index[again & (whole.group == "") & whole.source.str.contains("Spectrum")]
    return rows.drop([*repeats, *combined.difference(repeats)])
