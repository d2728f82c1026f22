"""EPP's sub-populations with their clinics and surveys, as rows of the table.

A generalised epidemic is divided into places, such as urban and rural. The country gets every
site, with its place in its name, and each survey combined by the places' sizes. A concentrated one
is divided into groups, and the country gets only the antenatal clinics of its remaining women.
"""

import math
import operator
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hivjax.surveillance import regions
from hivjax.surveillance.context import Source, quoted
from hivjax.surveillance.parse.values import effective_size
from hivjax.surveillance.table import Observation
from hivjax.text import fold, tidy

_KEY_POPULATION = re.compile(
    r"sex work|\bf?sw\b|msm|men who|\bidu|pwid|inject|drug|client|prison|transgender|"
    r"\b(?:males?|men)\b"
)
_REMAINING = re.compile(r"rem[ae]|rest[aeo]|general|low.?risk|pregnant|\banc\b")
_SEX_NAMES = {
    "female": re.compile(r"\b(?:fem|wom[ae]n|mujer|mulher|fsw)"),
    "male": re.compile(r"\b(?:males?\b|m[ae]n\b|masc|hom[bme]|msm)"),
}
_DEFAULT_SAMPLE = 300  # what Spectrum takes for a site without a sample size
CENSUS = "Census"


class Site(NamedTuple):
    name: str
    is_routine: bool
    is_used: bool
    tests: dict[int, tuple[float, float | None]]  # by year, the prevalence and the number tested


class Survey(NamedTuple):
    year: int
    prevalence: float
    error: float | None
    is_used: bool
    incidence: float = 0.0
    incidence_error: float = 0.0


@dataclass(eq=False)
class SubPopulation:
    name: str
    is_concentrated: bool = False
    sizes: dict[int, float] = field(default_factory=dict)  # aged 15-49, by year
    sites: list[Site] = field(default_factory=list)
    surveys: list[Survey] = field(default_factory=list)
    # Only the `.xml` has the rest.
    kinds: tuple[str, ...] = ()  # such as "low risk" or "female sex workers"
    male_share: float | None = None
    epidemic_start: float | None = None
    years_in_group: float | None = None
    leaves_for: str | None = None
    unread: list[str] = field(default_factory=list)  # records that were found but not understood

    @property
    def is_group(self) -> bool:
        return self.is_concentrated or bool(_KEY_POPULATION.search(fold(self.name)))

    @property
    def sex(self) -> str:
        if not self.is_group:
            return "both"
        if self.male_share is not None and self.is_concentrated:
            return {0.0: "female", 1.0: "male"}.get(self.male_share, "both")
        sexes = (sex for sex, pattern in _SEX_NAMES.items() if pattern.search(fold(self.name)))
        return next(sexes, "both")

    @property
    def is_general(self) -> bool:
        """Whether this is the general population, whose sites are antenatal clinics."""
        if not self.is_group:
            return True
        if self.kinds:
            return set(self.kinds) <= {"low risk", "antenatal"}
        return bool(_REMAINING.search(fold(self.name)))


def places(parts: Sequence[SubPopulation], base: Observation) -> dict[SubPopulation, Observation]:
    """Return a template row with each sub-population's region or group, unless it is the whole."""
    if len(parts) == 1 and not parts[0].is_group:
        return {}
    whole = regions.display_name(base.region)
    return {
        part: base._replace(group=part.name, sex=part.sex)
        if part.is_group
        else base._replace(region=f"{part.name} ({whole})")
        for part in parts
    }


def observations(
    parts: Sequence[SubPopulation], base: Observation, source: Source
) -> Iterator[Observation]:
    """Yield the clinic, survey and population rows of the sub-populations and of the whole.

    `base` is a template row: a prevalence at ages 15-49, with the file's region and credit.
    """
    for part in parts:
        for record in part.unread:
            source.skip(f"{record} of {quoted(part.name)}", "no values could be read from it")
    clinics = base._replace(source=f"{base.source}, antenatal clinics")
    antenatal = [part for part in parts if part.is_general and part.sex != "male"]
    for part in antenatal:
        yield from _site_rows(part, part.sites, clinics, source)
    yield from _combined_surveys(_parts_with_sizes(parts) or parts, base, source)
    listed = {tuple(site.tests.items()) for part in antenatal for site in part.sites}
    for part, template in places(parts, base).items():
        if not source.job.options.subgroups:
            source.skip(quoted(part.name), "--subgroups gives each sub-population its own rows")
            continue
        sites = part.sites
        if part.is_group:
            # Men have no clinics, so EPP is given the women's again.
            sites = [s for s in sites if not (part.is_general and tuple(s.tests.items()) in listed)]
            if len(sites) < len(part.sites) and part not in antenatal:
                source.skip(f"the sites of {quoted(part.name)}", "they repeat the women's clinics")
        credit = f"{base.source}, sites" if part.is_group else clinics.source
        yield from _site_rows(part, sites, template._replace(source=credit), source)
        for (_, order), survey in _usable_surveys(part, source).items():
            yield from _survey_rows(template, order, survey)
        for year, people in part.sizes.items():
            if people >= 1:
                yield template._replace(year=year, indicator="population", value=round(people))


def total_sizes(parts: Sequence[SubPopulation]) -> dict[int, int]:
    """Return the population aged 15-49, in the years for which every part has a size."""
    sized = _parts_with_sizes(parts)
    years = set.intersection(*(set(part.sizes) for part in sized)) if sized else ()
    return {year: round(sum(part.sizes[year] for part in sized)) for year in years}


def _parts_with_sizes(parts: Sequence[SubPopulation]) -> list[SubPopulation]:
    """Return the parts that have a size. Any other group is counted inside these."""
    return [part for part in parts if part.sizes]


def _site_rows(
    part: SubPopulation, sites: list[Site], template: Observation, source: Source
) -> Iterator[Observation]:
    seen: Counter[str] = Counter()
    for site in filter(lambda site: site.tests, sites):
        name = tidy(re.sub(r' ?\(%[^)]*\)|"', "", site.name))
        name += f" ({part.name}, routine tests)" if site.is_routine else f" ({part.name})"
        if not site.is_used:
            source.skip(f"site {quoted(name)}", "switched off in Spectrum")
            continue
        seen[name] += 1
        if seen[name] > 1:
            name += f" {seen[name]}"
        for year, (value, size) in site.tests.items():
            if not size:
                source.note(f"a sample of {_DEFAULT_SAMPLE} is assumed for {{}}.", f"{name} {year}")
            yield template._replace(
                year=year, value=value, sample_size=size or _DEFAULT_SAMPLE, site=name
            )


def _usable_surveys(part: SubPopulation, source: Source) -> dict[tuple[int, int], Survey]:
    """Return the usable surveys, keyed by (year, position within that year)."""
    surveys, seen = {}, Counter[int]()
    for survey in part.surveys:
        if survey.is_used and survey.error and 0 < survey.prevalence < 1:
            seen[survey.year] += 1
            surveys[survey.year, seen[survey.year]] = survey
        else:
            name = f"the {part.name} survey of {survey.year}"
            source.skip(name, "switched off, or without a prevalence and a standard error")
    return surveys


def _survey_rows(template: Observation, order: int, survey: Survey) -> Iterator[Observation]:
    credit = f"{template.source}, surveys" + (f" #{order}" if order > 1 else "")
    for indicator, value, error in (
        ("prevalence", survey.prevalence, survey.error or 0),
        ("incidence", survey.incidence, survey.incidence_error),
    ):
        if 0 < value < 1 and error > 0:
            row = template._replace(
                year=survey.year, indicator=indicator, value=value, source=credit
            )
            yield row._replace(sample_size=effective_size(value, error))


def _weighted_mean(
    weights: list[float], values: list[float], errors: list[float]
) -> tuple[float, float]:
    """Return a weighted mean and its standard error, or zeros if a value is absent."""
    if min(values) <= 0 or min(errors) <= 0:
        return 0.0, 0.0
    shares = [weight / sum(weights) for weight in weights]
    mean = sum(map(operator.mul, shares, values))
    return float(f"{mean:.6g}"), math.hypot(*map(operator.mul, shares, errors))


def _combined_surveys(
    parts: Sequence[SubPopulation], base: Observation, source: Source
) -> Iterator[Observation]:
    """Yield the surveys of the whole region, as population-weighted means of its parts."""
    by_key: dict[tuple[int, int], list[Survey]] = defaultdict(list)
    for part in parts:
        for key, survey in _usable_surveys(part, source).items():
            by_key[key].append(survey)
    for (year, order), surveys in by_key.items():
        people = [part.sizes.get(year, len(parts) == 1) for part in parts]
        if len(surveys) < len(parts) or not all(people) or not any(p.is_general for p in parts):
            source.skip(
                f"the survey of {year}",
                "for the whole, every sub-population needs a value and a size",
            )
            continue
        _, values, errors, _, rates, rate_errors = map(list, zip(*surveys, strict=True))
        at_risk = [size * (1 - value) for size, value in zip(people, values, strict=True)]
        prevalence, incidence = (
            _weighted_mean(people, values, errors),
            _weighted_mean(at_risk, rates, rate_errors),
        )
        if len(parts) > 1:
            names = ", ".join(part.name for part in parts)
            source.note("each survey's values for {} are combined by population.", names)
        yield from _survey_rows(base, order, Survey(year, *prevalence, True, *incidence))
