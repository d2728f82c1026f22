"""Which series a fit reports, observed or not."""

from itertools import product

from hivjax.calibration.observations.series import ANTENATAL, SERIES, Series, series_of
from hivjax.calibration.observations.subgroups import People, can_represent, cells_of, dimensions
from hivjax.calibration.region import Region

_RATES = ("prevalence", "incidence", "art_coverage")


def reported_series(region: Region) -> list[Series]:
    specification = region.specification
    observed = set(zip(region.totals.indicator, region.totals.ages, strict=True))
    counts = [n for n in ("plhiv", "new_infections", "aids_deaths") if specification.counts(n)]
    if "on_art" in specification.calibration.observed["15+"]:
        counts.append("art_coverage")
    standard = [("prevalence", "15-49"), ("incidence", "15-49"), *((n, "15+") for n in counts)]
    modelled = {name for name, _ in standard} | set(region.fitted.indicator)
    wanted = {key for key in observed if key[0] in modelled}
    known = set() if specification.is_detailed else {name for name, _ in wanted}
    standard = [key for key in standard if region.prepared.counts_known or key[0] in _RATES]
    wanted |= {key for key in standard if key[0] not in known}
    usual = [Series(*key) for key in SERIES if key in wanted]
    if not specification.is_detailed:
        return usual
    return list(dict.fromkeys([*usual, *_in_detail(region, standard), *series_of(region.usable)]))


def _in_detail(region: Region, standard: list[tuple[str, str]]) -> list[Series]:
    specification, model = region.specification, region.specification.model
    strata, counts = dimensions(model), specification.counts
    candidates = []
    if counts("on_art") and region.prepared.counts_known:
        candidates.append(Series("on_art", "15+"))
    if counts("pregnant"):
        candidates.append(Series(ANTENATAL, "15-49"))
    of_diagnosis = ("diagnoses", "aids_diagnoses", "undiagnosed")
    candidates += [Series(name, "15+") for name in of_diagnosis if counts(name)]
    if counts("undiagnosed"):
        candidates.append(Series("diagnosed", "15+"))
    if counts("late_diagnoses"):
        candidates.append(Series("late_diagnosis", "15+"))
    candidates += [Series(*key, sex) for sex, key in product(strata.get("sex", ()), standard)]
    for name, sex, ages in product(_RATES[:2], strata.get("sex", ["both"]), strata.get("age", ())):
        candidates.append(Series(name, ages, sex))
    candidates += [
        Series(*key, group=g) for g, key in product(strata.get("group", ()), standard[:4])
    ]
    observed = tuple(specification.calibration.observed)
    return [
        series
        for series in candidates
        if can_represent(model, observed, who := People(*series[1:]))
        and (who.is_everyone or cells_of(model, who) is not None)
    ]
