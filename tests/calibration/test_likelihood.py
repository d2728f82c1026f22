"""The likelihood, against SciPy's densities built from the definitions."""

import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from hivjax.calibration.checks.bootstrap import resampled
from hivjax.calibration.checks.scores import crps
from hivjax.calibration.observations import estimates, samples
from hivjax.calibration.observations.series import (
    SERIES,
    as_rows,
    duplicate_series,
    fitted_rows,
    rounding_steps,
)
from hivjax.surveillance.table import checked

VALUES = {
    "error_prevalence": 0.07,
    "error_deaths": 0.15,
    "error_incidence": 0.2,
    "clinic_bias": 0.1,
    "clinic_sites": 0.25,
    "clinic_error": 0.05,
}


def rows_of(*records):
    table = pd.DataFrame([{"region": "made up", "ages": "15-49"} | record for record in records])
    rows = fitted_rows(as_rows(checked(table)))
    return rows.assign(art_error=0.0, stated=estimates.stated_error(rows, 1.0))


def level_curves(**levels):
    return np.array([np.full(30, levels.get(name, 0.5)) for name, _ in SERIES])


def log_likelihood(rows, curves):
    kind = samples if rows.raw.any() else estimates
    return float(log_density(kind.observe, (curves, VALUES, kind.to_arrays(rows, 2000)), {}, {})[0])


def test_estimates_are_jointly_normal_on_the_log_scale():
    years = np.array([2000, 2001, 2004])
    prevalence, people, deaths = [0.021, 0.023, 0.031], [41e3, 47e3, 55e3], [1200, 1500, 2100]
    bounds = {"lower": 0.021 / 1.3, "upper": 0.021 * 1.3}
    rows = rows_of(
        *(
            {"year": year, "indicator": name, "value": value} | (bounds if value == 0.021 else {})
            for name, values in (
                ("prevalence", prevalence),
                ("plhiv", people),
                ("aids_deaths", deaths),
            )
            for year, value in zip(years, values, strict=True)
        )
    )
    rows = rows.assign(art_error=0.1)
    in_time = 0.9 ** abs(years[:, None] - years)
    stock = 0.07**2 * (np.kron([[1, 0.7], [0.7, 1]], in_time) + estimates.NUGGET * np.eye(6))
    stock += np.diag(np.r_[0.001 / np.array(prevalence), 1000 / np.array(people)] ** 2 / 12)
    stock[0, 0] += (1 + estimates.NUGGET) * (np.log(1.3) / stats.norm.ppf(0.975)) ** 2
    dying = (0.15**2 + 0.1**2) * (in_time + estimates.NUGGET * np.eye(3))
    dying += np.diag((100 / np.array(deaths)) ** 2 / 12)
    means = np.log(np.repeat([0.025, 45e3], 3))
    expected = stats.multivariate_normal(means, stock).logpdf(np.log(prevalence + people))
    expected += stats.multivariate_normal(np.log([1600] * 3), dying).logpdf(np.log(deaths))

    curves = level_curves(prevalence=0.025, plhiv=45e3, aids_deaths=1600)
    assert log_likelihood(rows, curves) == pytest.approx(expected, abs=1e-9)


def test_a_ceiling_is_the_chance_of_lying_below_it():
    rows = rows_of({"year": 2000, "indicator": "plhiv", "value": 500, "censored": True})
    spread = np.sqrt(0.07**2 + (10 / 500) ** 2 / 12)
    for level in (5, 480, 700, 1e4):
        expected = stats.norm.logcdf(np.log(500 / level) / spread)
        assert log_likelihood(rows, level_curves(plhiv=level)) == pytest.approx(
            expected, abs=1e-8, rel=1e-8
        )


def test_clinics_share_a_site_effect_and_surveys_have_none():
    given = [
        (2000, 0.2, 300, ""),
        (2000, 0.3, 200, "a"),
        (2003, 0.25, 250, "a"),
        (2001, 0.0, 90, "b"),
    ]
    rows = rows_of(
        *(
            {"year": year, "indicator": "prevalence", "value": p, "sample_size": n, "site": site}
            for year, p, n, site in given
        )
    )
    _, p, n, site = map(np.array, zip(*given, strict=True))
    clinic = site != ""
    share = np.where(clinic, (p * n + 0.5) / (n + 1), p)
    probit = stats.norm.ppf(share)
    sampling = 2 * np.pi * np.exp(probit**2) * share * (1 - share) / n
    covariance = np.diag(sampling + clinic * 0.05**2) + 0.25**2 * (site[:, None] == site) * clinic
    expected = stats.multivariate_normal(stats.norm.ppf(0.18) + 0.1 * clinic, covariance)
    assert log_likelihood(rows, level_curves(prevalence=0.18)) == pytest.approx(
        expected.logpdf(probit)
    )


def test_a_surveys_own_bounds_replace_its_binomial_error():
    survey = {"year": 2000, "indicator": "prevalence", "value": 0.15, "sample_size": 1e4}
    _, variance = samples.probits(rows_of(survey | {"lower": 0.12, "upper": 0.18}))
    width = stats.norm.ppf(0.18) - stats.norm.ppf(0.12)
    assert np.sqrt(variance) == pytest.approx(width / 3.92, rel=1e-3)


@pytest.mark.parametrize(
    ("values", "steps"),
    [
        ([0.004, 0.07, 0.189], [0.001, 0.001, 0.001]),
        ([890, 200_000, 6_500_000], [10, 10_000, 100_000]),
        ([0.2], [0.01]),
        ([0.002, 0.002, 0.003], [0.001, 0.001, 0.001]),
    ],
)
def test_rounding_is_read_from_the_digits(values, steps):
    assert rounding_steps(np.array(values, float)) == pytest.approx(steps)


def test_a_published_zero_is_a_ceiling():
    rows = rows_of(
        *({"year": 2000 + n, "indicator": "aids_deaths", "value": 7 * n} for n in range(3))
    )
    assert rows.censored.tolist() == [True, False, False]
    assert rows.value[0] == 0.5


def test_the_bootstrap_keeps_the_serial_correlation():
    random = np.random.default_rng(0)
    values = 1e4 * np.exp(0.05 * random.standard_normal(30))
    rows = rows_of(
        *({"year": 2000 + n, "indicator": "plhiv", "value": v} for n, v in enumerate(values))
    )
    data, curves = estimates.to_arrays(rows, 2000), level_curves(plhiv=1e4)
    errors = np.array([resampled(data, curves, VALUES, random).log_value[:30] for _ in range(400)])
    assert np.diag(np.corrcoef(errors.T), 1).mean() == pytest.approx(0.9, abs=0.02)
    assert errors.std(axis=0).mean() == pytest.approx(0.07, rel=0.1)


def test_a_long_series_keeps_a_share_of_its_bounds():
    def rows(count):
        record = {"indicator": "plhiv", "value": 1000, "lower": 800, "upper": 1250}
        return rows_of(*(record | {"year": 2000 + n} for n in range(count)))

    whole = np.log(1.25) / stats.norm.ppf(0.975)
    assert estimates.stated_error(rows(9), 0.1) == pytest.approx(whole)
    assert estimates.stated_error(rows(10), 0.1) == pytest.approx(whole / 10)


def test_an_all_age_series_echoes_the_adults_only_where_they_cover_it():
    def rows(last_of_adults):
        years = {"15+": range(2000, last_of_adults + 1), "all": range(2000, 2010)}
        return rows_of(*(
            {"year": year, "indicator": "plhiv", "ages": ages, "value": 100 + 10 * (ages == "all")}
            for ages in years for year in years[ages]
        ))  # fmt: skip

    ((adults, ratios),) = duplicate_series(rows(2009)).values()
    assert (SERIES[adults], set(ratios)) == (("plhiv", "15+"), {1.1})
    assert not duplicate_series(rows(2008))


def test_crps_matches_the_closed_form_for_a_normal():
    draws = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    z = np.array([0.0, 1.3])
    expected = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi)
    assert crps(draws, z) == pytest.approx(expected, abs=1e-3)
