"""Adult populations, worked out from the World Bank's totals and age bands."""

from collections import defaultdict
from collections.abc import Iterator

from hivjax.surveillance.context import Job
from hivjax.surveillance.parse import codes
from hivjax.surveillance.table import Observation


def with_adults(rows: list[Observation], job: Job) -> list[Observation]:
    """Replace the World Bank's population components by populations aged 15+ and 15-49."""
    parts: dict[tuple[str, int], dict[str, Observation]] = defaultdict(dict)
    result = []
    for row in rows:
        if row.indicator in codes.POPULATION_PARTS:
            parts[row.region, row.year][row.indicator] = row
        else:
            result.append(row)
    if not parts:
        return result
    strata = [
        row for components in parts.values() for row in _strata(components) if job.options.subgroups
    ]
    populations = [row for row in result if row.indicator == "population"]
    totals = {(r.region, r.year, r.ages): r.value for r in populations if _is_whole(r)}
    present = {row.series for row in populations}
    result += [row for row in strata if row.series not in present]
    stated = {(region, ages) for region, _, ages in totals}
    derived_ages = set()
    for (region, year), components in parts.items():
        values = {code: row.value for code, row in components.items()}
        groups = {
            "15+": _count_adults(values, totals.get((region, year, "all"))),
            "15-49": _sum_age_bands(values),
        }
        for ages, people in groups.items():
            if people and people >= 1 and (region, ages) not in stated:
                source = next(iter(components.values())).source
                result.append(
                    Observation(region, year, "population", ages, round(people), source=source)
                )
                derived_ages.add(ages)
    job.notices.append(
        f"The population aged {' and '.join(sorted(derived_ages))} was worked out from the "
        "World Bank's totals and age groups."
        if derived_ages
        else "The World Bank's age groups were skipped: adults are worked out from children with "
        "the total (SP.POP.TOTL), or from every five-year band of 15-49 for both sexes."
    )
    return result


def _is_whole(row: Observation) -> bool:
    return row.sex == "both" and not row.group


def _strata(components: dict[str, Observation]) -> Iterator[Observation]:
    """Convert the components to population rows by sex and age."""

    def counted(code: str, sex: str, ages: str, people: float) -> Observation:
        return components[code]._replace(
            indicator="population", sex=sex, ages=ages, value=round(people)
        )

    rows = []
    if children := components.get(codes.CHILDREN):
        rows.append(counted(codes.CHILDREN, "both", "0-14", children.value))
    for letters, sex in (("FE", "female"), ("MA", "male")):
        if total := components.get(codes.SEX_TOTALS[letters]):
            rows.append(counted(codes.SEX_TOTALS[letters], sex, "all", total.value))
        for band, share in zip(codes.BANDS[letters], codes.BAND_SHARES[letters], strict=True):
            ages = f"{band[7:9]}-{band[9:11]}"  # SP.POP.1519.FE
            if band in components:
                rows.append(counted(band, sex, ages, components[band].value))
            elif share in components and total:
                rows.append(counted(share, sex, ages, total.value * components[share].value / 100))
    return (row for row in rows if row.value >= 1)


def _count_adults(values: dict[str, float], everyone: float | None) -> float | None:
    """Return the population aged 15+ as the total minus children, if both are known."""
    if everyone and codes.CHILDREN in values:
        return everyone - values[codes.CHILDREN]
    if everyone and codes.CHILDREN_SHARE in values:
        return everyone * (1 - values[codes.CHILDREN_SHARE] / 100)
    return None


def _sum_age_bands(values: dict[str, float]) -> float | None:
    """Return the population aged 15-49 from five-year bands, or None if one is missing."""
    people = 0.0
    for sex, total in codes.SEX_TOTALS.items():
        if values.keys() >= set(codes.BANDS[sex]):
            people += sum(values[band] for band in codes.BANDS[sex])
        elif values.keys() >= {total, *codes.BAND_SHARES[sex]}:
            people += values[total] * sum(values[band] for band in codes.BAND_SHARES[sex]) / 100
        else:
            return None
    return people
