"""A fit's folder and report."""

from pathlib import Path

import numpy as np
import pandas as pd

from hivjax.calibration.checks.cautions import CHANGED_OVER, NOT_CONVERGED, UNINFORMATIVE
from hivjax.calibration.observations.series import EVIDENCE, FITTED
from hivjax.calibration.region import NUMBERS, RATIOS
from hivjax.calibration.results import schema, store
from hivjax.calibration.results.fit import Fit
from hivjax.report import glance, uneven_risk
from hivjax.report.cells import interval_text, listed
from hivjax.report.fit_details import add_details
from hivjax.report.fit_figures import (
    across_regions,
    error_text,
    estimate_text,
    region_figure,
    series_title,
)
from hivjax.report.folder import PathLike, result_folder
from hivjax.report.page import Columns, Page
from hivjax.report.region_view import Shown, by_region
from hivjax.rows import Rows
from hivjax.surveillance import embedded
from hivjax.surveillance.regions import display_name
from hivjax.surveillance.table import is_stored_result

_MAX_NAMED_REGIONS = 8
_MAX_NOTICES = 30
_MIN_VALUES_FOR_R2 = 5  # R² is meaningless for two or three surveys
_TRANSITION = dict(zip(RATIOS, (
    "Incidence to prevalence in {}: {} new infections for each adult with HIV. UNAIDS's benchmark "
    "for epidemic transition is 0.03.",
    "Incidence to mortality in {}: {} new infections for each death, from any cause, of an adult "
    "with HIV. Below 1, their number falls; that is progress only where ART coverage is high.",
), strict=True))  # fmt: skip
MEANINGS = (
    "R0: the infections that one infection caused at the epidemic's start, with nobody else "
    "infected and no treatment or prophylaxis.",
    "Rc: the same with a later year's transmission and its rates of treatment and prophylaxis.",
    "Reff: Rc, allowing also for the share already infected. Below 1, infection is dying out.",
)


def write_fit(fit: Fit, out: PathLike) -> Path:
    """Save a fit in the folder `out`, with its report. `hivjax.load` opens it again.

    Example:
        >>> import hivjax
        >>> fit = hivjax.fit(regions="ZAF", model="ale", method="least-squares")
        >>> folder = hivjax.write_fit(fit, "south_africa")
        >>> (folder / "report.html").exists()
        True
    """
    record = fit._model
    settings = {"model": record.name, "options": record.options, "regions": fit.regions}
    inputs = fit._inputs | (
        {Path(record.source or "").name: record.sha256} if record.sha256 else {}
    )
    settings |= schema.study_to_json(fit._study)
    with result_folder(out, "fit", settings, seed=fit._study.seed, inputs=inputs) as folder:
        store.save(fit, folder)
        uneven_risk.write(fit, folder)
        fit_page(fit).write(folder)
    return Path(out)


def headline_table(fit: Fit) -> pd.DataFrame:
    """Return R0, Rc, Reff and diagnostics as text, with one row per region."""
    numbers = Rows.of(fit.summary[fit.summary.quantity.isin(NUMBERS)])
    summary, rows = {(estimate.region, estimate.quantity): estimate for estimate in numbers}, []
    for region, notes in fit._notes.items():
        basic = summary[region, "R0"]
        row = {"Region": display_name(region), "Data to": str(notes.last_year)}
        for name in NUMBERS:
            estimate = summary[region, name]
            text = interval_text(estimate.median, estimate.lower, estimate.upper)
            row[name] = "–" if UNINFORMATIVE in basic.warning else text
        if fit._study.method == "nuts":
            row |= {"R-hat": f"{basic.r_hat:.3f}", "ESS": f"{basic.ess:,.0f}"}
        rows.append(row | {"Warnings": basic.warning})
    return uneven_risk.beside_r0(fit, pd.DataFrame(rows))


def forecast_table(fit: Fit) -> pd.DataFrame:
    """Return each series' estimate in the last year of the forecast, as text."""
    last = fit.fitted[fit.fitted.year == fit._study.until]
    rows = [
        (display_name(row.region), series_title(row.indicator, row.ages), estimate_text(row))
        for row in last[(last.sex == "both") & (last.group == "")].itertuples()
    ]
    return pd.DataFrame(rows, columns=["Region", "Series", "Forecast"])


def alarms(fit: Fit) -> list[str]:
    """Return the warnings to show before any number: failed and unconverged regions."""
    messages = [
        f"{display_name(name)} could not be fitted: {why}" for name, why in fit.failures.items()
    ]
    if names := _regions_with_caution(fit, NOT_CONVERGED):
        messages.insert(0, f"Not converged: {names}. Do not rely on the numbers there.")
    return messages


def general_warnings(fit: Fit) -> list[str]:
    """Return the caveats that apply to the fit as a whole."""
    messages = [uneven_risk.which_r0(fit)]
    if names := _regions_with_caution(fit, UNINFORMATIVE):
        messages.append(f"The data for {names} are only ceilings, and give no estimate of R0.")
    if names := _regions_with_caution(fit, glance.MOSTLY_PRIOR):
        messages.append(f"R0 is mostly prior for {names}: it reflects assumptions more than data.")
    if fit._study.method != "nuts":
        messages.append(
            "These are least-squares estimates. Their intervals are a normal approximation, which "
            "can be too narrow or lopsided; use the nuts method for intervals to quote."
        )
    changed = [r for r in fit.regions if any(CHANGED_OVER in a for a in fit.assumptions(r))]
    if changed and len(fit.regions) > 1:  # one region's assumptions are shown in any case
        messages.append(f"{CHANGED_OVER} a finer solver for {_list_regions(changed)}.")
    rows = fit.observations[fit.observations.indicator.isin(FITTED)]
    if (fit.fitted.indicator == "diagnoses").any():  # deaths without bounds are registered ones
        rows = rows[(rows.indicator != "aids_deaths") | rows.upper.notna()]
    if fit.observations.indicator[~is_stored_result(fit.observations)].isin(EVIDENCE).any():
        rows = rows[~is_stored_result(rows)]
    if (rows.source == embedded.SOURCE).any():
        messages.append(embedded.NOTICE)
    if rows.sample_size.isna().any():
        messages.append(
            "The inputs are treated as model estimates, not as measurements: published HIV series "
            "are themselves the rounded outputs of another model. A close fit shows agreement with "
            "that model, and the intervals cannot reflect its mistakes."
        )
    return messages


def _regions_with_caution(fit: Fit, label: str) -> str:
    """Return the names of the regions that have the caution `label`, as one string."""
    notes = fit._notes
    return _list_regions(
        [r for r in notes if any(caution.label == label for caution in notes[r].cautions)]
    )


def _list_regions(regions: list[str]) -> str:
    return listed(list(map(display_name, regions)), _MAX_NAMED_REGIONS)


def fit_page(fit: Fit) -> Page:
    study, count = fit._study, len(fit.regions)
    is_whole = len(fit._notes[fit.regions[0]].parts) == count - 1
    where = display_name(fit.regions[0]) if is_whole else f"{count} regions"
    how = "Posterior medians" if study.method == "nuts" else "Least-squares estimates"
    page = Page(
        f"HIV reproduction numbers: {where}",
        f"{how} with 95% intervals, from the {fit._model.name} model"
        f"{', with the regions fitted jointly' if study.pool else ''}",
    )
    for text in alarms(fit):
        page.warning(text, severe=True)
    page.section("Summary")
    glance.add_maps(page, fit)
    glance.add_table(page, fit, headline_table(fit))
    page.bullets(MEANINGS)
    if (study.until or 0) > min(map(fit.last_year, fit.regions)):
        _add_forecast(page, fit)
    for text in general_warnings(fit):
        page.warning(text)
    if count > 1 and not fit.summary.warning.str.contains(UNINFORMATIVE).all():
        caption = "An open circle marks a result that is mostly prior or has not converged."
        page.figure(across_regions(fit), f"Reproduction numbers with 95% intervals. {caption}")
    if fit._pooled:
        rows = [(p["quantity"], interval_text(*p["typical"]), p["spread"]) for p in fit._pooled]
        page.table(
            pd.DataFrame(rows, columns=["Pooled parameter", "Typical value", "Spread"]),
            "The spread among regions is in units of the prior's: below 1, they pull together.",
        )
    view = by_region(fit)
    for region in glance.in_order(fit):
        _region_section(page, fit, view[region])
    _data_section(page, fit)
    return page


def _add_forecast(page: Page, fit: Fit) -> None:
    table, held = forecast_table(fit), "any observed ART coverage held at its last level"
    if len(fit.regions) > 1:
        page.table(table, f"Forecast for {fit._study.until}, with {held}", folded=True)
    else:
        page.heading(f"Forecast for {fit._study.until}")
        page.table(table.drop(columns="Region"), f"With 95% intervals, and {held}.")


def _region_section(page: Page, fit: Fit, view: Shown) -> None:
    notes = fit._notes[view.region]
    page.section(display_name(view.region))
    for caution in notes.cautions:
        page.warning(caution.text, severe=caution.label in (NOT_CONVERGED, UNINFORMATIVE))
    rows, clinic, sampled = view.data, view.data.site != "", np.isfinite(view.data.sample_size)
    drawn = set(view.fitted.indicator)
    art = rows.source[rows.among("indicator", drawn & {"on_art"})]
    marks = {
        "Black dots are the data.": (~sampled & rows.among("indicator", drawn)).any(),
        "Those of people on ART are for 31 December.": any("31 December" in text for text in art),
        "Triangles are ceilings: the value is at most that.": rows.censored.any(),
        "Red squares are surveys.": (sampled & ~clinic).any(),
        "Grey dots are clinics, which have a fitted bias.": clinic.any(),
        "Green dots are all routine tests.": rows.census.any(),
        "Dashed lines are Spectrum's stored results, which are not fitted.": len(view.stored),
        "Shaded years are a forecast.": (fit._study.until or 0) > notes.last_year,
    }
    legend = " ".join(text for text, is_there in marks.items() if is_there)
    page.figure(region_figure(fit, view), f"The fit's line and 95% predictive band. {legend}")
    add_details(page, view)

    if goodness := view.goodness:
        table = {
            "Series": [series_title(r.indicator, r.ages, r.sex, r.group) for r in goodness],
            "Values": goodness.count,
            "Mean error (MAPE)": [f"{error:.1%}" for error in goodness.mape],
            "RMSE": list(map(error_text, goodness)),
            "R²": [
                f"{r.r_squared:.3f}"
                if r.count >= _MIN_VALUES_FOR_R2 and np.isfinite(r.r_squared)
                else "–"
                for r in goodness
            ],
        }
        page.table(table, f"Fit error, without ceilings. AIC {notes.aic:.1f}.")
    page.bullets([*_transition_notes(view), _convergence_note(fit, view), *notes.assumptions])
    if not notes.parts:
        moved = _movement_table(fit, view.region)
        page.table(moved, "Fitted parameters, beside their priors", folded=True)


def _transition_notes(view: Shown) -> list[str]:
    """Return sentences on UNAIDS's two metrics of epidemic transition, with their benchmarks."""
    return [
        _TRANSITION[row.quantity].format(row.year, interval_text(*ends))
        for row in view.numbers.where(year=view.last_year)
        if row.quantity in _TRANSITION
        and not np.isnan(ends := (row.median, row.lower, row.upper)).any()
    ]


def _convergence_note(fit: Fit, view: Shown) -> str:
    notes, sampler = fit._notes[view.region], fit._study.sampler
    if fit._study.method != "nuts":
        return "Fitted by weighted least squares from several starts, with the priors as penalties."
    r_hat, ess = np.fmax.reduce(view.summary.r_hat), np.fmin.reduce(view.summary.ess)
    return (
        f"Sampled by Hamiltonian Monte Carlo: {sampler.chains} chains of {sampler.draws:,} draws. "
        f"Largest R-hat {r_hat:.3f}, smallest effective sample {ess:,.0f}, "
        f"{notes.divergent:.2%} divergent transitions, {notes.failed_solves:,} failed solves."
    )


def _movement_table(fit: Fit, region: str) -> Columns:
    moved, meanings = Rows.of(fit.movement(region)), fit._notes[region].meanings
    return {
        "Name": moved.quantity,
        "Meaning": [meanings.get(name, "basic reproduction number") for name in moved.quantity],
        "Fit": list(map(interval_text, moved.median, moved.lower, moved.upper)),
        "Prior": list(map(interval_text, moved.prior_median, moved.prior_lower, moved.prior_upper)),
        "Width against prior": [f"{ratio:.0%}" for ratio in moved.width_ratio],
    }


def _data_section(page: Page, fit: Fit) -> None:
    page.section("Data")
    rows = [
        (
            source,
            ", ".join(sorted(set(source_rows.indicator))),
            f"{source_rows.year.min()}-{source_rows.year.max()}",
            len(source_rows),
        )
        for source, source_rows in fit.observations.groupby("source")
    ]
    page.table(pd.DataFrame(rows, columns=["Source and vintage", "Indicators", "Years", "Values"]))
    page.bullets(fit._notices[:_MAX_NOTICES])
    page.text(
        f"The seed was {fit._study.seed}. The files beside this report hold every number: "
        "summary.csv, fitted.csv, posterior.nc, and the settings and versions in run.json."
    )
