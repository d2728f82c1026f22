"""The description of a region that a fit gives to a calibration's `tailor`, and its reply."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hivjax.core.spectrum import Array, Spectrum


@dataclass(frozen=True, kw_only=True, eq=False)
class Country:
    """Arrays have the years first. Sexes are male and then female.

    Attributes:
        population: By sex, and by five-year band from 0-4 to 80+.
        prevalence: Roughly, from the data alone, as is `art_coverage`.
        on_art: The number on ART, where it is given and coverage is not. Otherwise zero.
        group_shares: The share of each sex that is in each of the model's groups.
        years_in_group: For each group that people leave, how long they stay.
        evidence: The indicators that are fitted, and any of `sex`, `age`, `census`, `estimates`.
    """

    years: np.ndarray
    population: Array
    prevalence: Array
    art_coverage: Array
    on_art: Array
    spectrum: Spectrum | None = None
    years_in_group: Mapping[str, float] = field(default_factory=dict)
    group_shares: Array = field(default_factory=lambda: np.ones((1, 1, 2)))
    evidence: frozenset[str] = frozenset()


@dataclass(frozen=True, kw_only=True, eq=False)
class Tailored:
    """A model's answer to a `Country`.

    Attributes:
        steady: Values of its inputs. Those in `yearly` have a last axis for the years.
        initial: The first state, before it is seeded.
        held: Fitted parameters of which these data say nothing, each with the value to keep.
        priors: 95% ranges that suit these data better than the declared ones.
        assumptions: Sentences for the reader of the fit.
    """

    steady: Mapping[str, Array]
    yearly: Mapping[str, Array]
    initial: Mapping[str, Array]
    held: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()
