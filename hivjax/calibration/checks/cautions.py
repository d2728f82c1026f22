"""Warnings that a region's fit may mislead."""

from dataclasses import dataclass

import numpy as np

from hivjax.calibration.observations.series import EVIDENCE, KEYS, Series, as_rows
from hivjax.calibration.priors import Named
from hivjax.calibration.quantiles import finite_sorted, of_sorted
from hivjax.calibration.region import Region
from hivjax.calibration.results.projection import Projection
from hivjax.calibration.search import STEP_ERROR
from hivjax.inference.sampling import Draws
from hivjax.rows import Rows
from hivjax.surveillance.table import is_stored_result

MOSTLY_PRIOR = 0.7  # the posterior's width against the prior's: half the variance is left
LATE_START = 0.5  # prevalence in the first informative year against its later peak
POOR_FIT = 0.15
FAR_FROM_STORED = 1.25  # the ratio of prevalences, either way
_PRIOR_SOLVES = 200

WORDS = {
    "prevalence": "prevalence",
    "incidence": "incidence",
    "plhiv": "people with HIV",
    "new_infections": "new infections",
    "aids_deaths": "AIDS deaths",
    "on_art": "people on ART",
    "art_coverage": "ART coverage",
    "antenatal_prevalence": "prevalence in pregnant women",
    "diagnoses": "HIV diagnoses",
    "aids_diagnoses": "AIDS diagnoses",
    "diagnosed": "share diagnosed",
    "undiagnosed": "people not diagnosed",
    "late_diagnosis": "share diagnosed late",
}


@dataclass(frozen=True)
class Caution:
    label: str  # a few words, for tables
    text: str


NOT_CONVERGED, UNINFORMATIVE = "not converged", "uninformative"
CHANGED_OVER = "The fit changed over to"


def width_ratio(posterior: np.ndarray, prior: np.ndarray) -> float:
    """The width of the posterior's 95% interval against the prior's."""
    after, before = _width(posterior), _width(prior)
    return float(after / before) if before > 0 else 1.0


def _width(draws: np.ndarray) -> float:
    low, high = of_sorted(finite_sorted(draws), (0.025, 0.975))
    return float(high - low)


def cautions(
    region: Region,
    draws: Draws,
    basic: tuple[np.ndarray, np.ndarray],
    fitted: Rows,
    goodness: Rows,
    step_error: float,
    unsolved: float,
) -> list[Caution]:
    """All the warnings, most serious first. `basic` has R0's posterior and prior draws."""
    raised = []
    if draws.faults:
        remedy = " Try more --warmup and --draws, or narrower priors." if draws.stats else ""
        text = f"Not converged: {'; '.join(draws.faults)}. Do not rely on these numbers.{remedy}"
        raised.append(Caution(NOT_CONVERGED, text))
    raised += _about_the_level(region, fitted)
    raised += _about_the_prior(region, basic, fitted)
    # A survey or a small count differs from the truth by chance, which is no fault of the fit.
    rows = region.fitted
    by_chance = ~np.isnan(rows.sample_size) | (rows.counted & (rows.value < POOR_FIT**-2))
    sound = set(rows[~by_chance | (not region.specification.is_detailed)].tuples(*KEYS))
    judged = np.array([key in sound for key in goodness.tuples(*KEYS)], bool) | bool(
        region.duplicate_series
    )
    if poor := goodness[(goodness.mape > POOR_FIT) & judged].groups("indicator"):
        listed = ", ".join(
            f"{WORDS[name]} by {errors.mape.max():.0%}" for name, errors in poor.items()
        )
        text = f"The model misses {listed} on average, so what it says of that is rough."
        raised.append(Caution("poor fit", text))
    if step_error > 3 * STEP_ERROR or unsolved > 0.01:
        text = (
            f"Some draws are hard to solve: {unsolved:.1%} failed and are left out, and the fit's "
            f"solver is off by up to {step_error:.1%} in others. The intervals' ends are uncertain."
        )
        raised.append(Caution("hard to solve", text))
    return raised


def about_reported(
    region: Region, posterior: Projection, prior: Named
) -> tuple[list[str], list[Caution]]:
    """Return notes and cautions on how much each extra reported output depends on the prior.

    It compares the widths of the posterior and prior intervals in the last year of data. A note
    becomes a caution if the posterior is nearly as wide, or if only one indicator other than the
    number on ART was fitted.
    """
    reported = region.specification.calibration.reported
    if not reported:
        return [], []
    prior_draws = {name: draws[:_PRIOR_SOLVES] for name, draws in prior.items()}
    projections = posterior, Projection(region, prior_draws, region.random("prior"))
    series = set(region.fitted.indicator) - {"on_art"}
    notes, raised = [], []
    for name, meaning in reported.items():
        after, before = (
            projection.outputs[name][:, region.last_year - projection.years[0]]
            for projection in projections
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = width_ratio(np.log(after), np.log(before))
        text = f"The interval of the {meaning} is {ratio:.0%} as wide as the prior's."
        if len(series) == 1:
            text = (
                f"{WORDS[min(series)]} alone cannot tell more infections from quicker diagnosis, "
                f"so infections and the number undiagnosed rest on the prior for the delay. {text}"
            )
        elif ratio > MOSTLY_PRIOR:
            text += " So it, recent infections and the number undiagnosed rest much on that prior."
        if len(series) == 1 or ratio > MOSTLY_PRIOR:
            raised.append(Caution("delay mostly prior", text[0].upper() + text[1:]))
        else:
            notes.append(text)
    return notes, raised


def _about_the_level(region: Region, fitted: Rows) -> list[Caution]:
    """Return cautions about the estimated size of the epidemic, as opposed to its trend."""
    raised = []
    if (region.fitted.site[region.fitted.among("indicator", EVIDENCE)] != "").all():
        text = (
            "The only evidence is from clinics, whose patients differ from the population. The "
            "level of prevalence therefore rests on the prior for that bias, and can be far off. "
            "Add a household survey if there is one."
        )
        raised.append(Caution("clinics only", text))
    stored = region.rows[is_stored_result(region.rows) & (region.rows.year <= region.last_year)]
    series = Series("prevalence", "15-49")
    theirs, ours = (
        {
            year: value
            for year, value, *key in rows.tuples("year", column, *KEYS)
            if Series(*key) == series
        }
        for rows, column in ((as_rows(stored), "value"), (fitted, "median"))
    )
    if years := [year for year in theirs if year in ours and theirs[year] > 0]:
        year = max(years)
        if not 1 / FAR_FROM_STORED <= ours[year] / theirs[year] <= FAR_FROM_STORED:
            text = (
                f"The fit's prevalence at 15-49 in {year} is {100 * ours[year]:.3g}%, but the "
                f"Spectrum file's own result is {100 * theirs[year]:.3g}%. Check that the fit has "
                "all the data that Spectrum used: `hivjax data list FILE` notes what was skipped."
            )
            raised.append(Caution("far from Spectrum", text))
    return raised


def _about_the_prior(
    region: Region, basic: tuple[np.ndarray, np.ndarray], fitted: Rows
) -> list[Caution]:
    exact = region.fitted[~region.fitted.censored]
    if not exact:
        text = (
            "Uninformative: every value is only a ceiling, which says that the epidemic is small "
            "and nothing of how it grew. R0 here is the prior, not an estimate."
        )
        return [Caution(UNINFORMATIVE, text)]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = width_ratio(*map(np.log, basic))
    width = f"its interval is {ratio:.0%} as wide as the prior's"
    prevalence = fitted[(fitted.indicator == "prevalence") & (fitted.year <= region.last_year)]
    prevalence = prevalence[(prevalence.sex == "both") & (prevalence.group == "")]
    curve = dict(prevalence[~np.isnan(prevalence.median)][::-1].tuples("year", "median"))
    first, peak = exact.year.min(), max(curve.values(), default=np.nan)
    if first > region.span[0] and curve.get(first, np.nan) > LATE_START * peak:
        text = (
            f"R0 is mostly prior: the informative data begin in {first}, after the early "
            f"growth, so R0 rests on the prior and the assumed shape of transmission ({width})."
        )
    elif ratio > MOSTLY_PRIOR:
        text = f"R0 is mostly prior: the data say little about it, and {width}."
    else:
        return []
    return [Caution("R0 mostly prior", text)]
