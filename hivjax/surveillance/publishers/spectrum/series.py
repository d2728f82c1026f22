"""A projection's population, ART, case reports and stored results, as rows of the table."""

from collections.abc import Iterator

import numpy as np

from hivjax.core.spectrum import Array, in_bands
from hivjax.surveillance.context import Source
from hivjax.surveillance.publishers.spectrum.evidence import SubPopulation
from hivjax.surveillance.publishers.spectrum.projection import Projection
from hivjax.surveillance.publishers.spectrum.tags import Tags
from hivjax.surveillance.table import PROJECTED, STORED, Observation
from hivjax.text import fold

_SEXES = {"both": slice(None), "male": slice(0, 1), "female": slice(1, 2)}
_AGES = {"15-49": slice(3, 10), "15+": slice(3, None), "all": slice(None)}
_MORE_AGES = {"0-14": slice(0, 3), "15-24": slice(3, 5), "50+": slice(10, None)}
_BANDS = {f"{5 * n}-{5 * n + 4}": slice(n, n + 1) for n in range(16)} | {"80+": slice(16, None)}
# The rows of diagnoses and of AIDS deaths, in each version of the tag of case reports.
_CASE_REPORTS = {2: (4, 7), 5: (5, 8), 6: (6, 9)}


class Rows:
    """Converts one projection to observation rows. `base` is a template row with its region."""

    def __init__(self, projection: Projection, tags: Tags, base: Observation, title: str) -> None:
        self.projection, self.tags, self.base, self.title = projection, tags, base, title
        self.is_past = np.array(projection.years) < projection.first_projected_year

    def inputs(self, source: Source) -> Iterator[Observation]:
        """Yield the inputs: population, ART, case reports and viral suppression."""
        population = in_bands(self.projection.demography.population)
        ages = _AGES | (_MORE_AGES | _BANDS if source.job.options.subgroups else {})
        for template, people in self._strata(population, ages):
            template = template._replace(
                indicator="population", source=f"Spectrum file {self.title}"
            )
            yield from self._yearly_rows(template, people.round(), people >= 1)
        yield from self._treatment(source)
        yield from self._case_reports()
        yield from self._suppression()

    def stored(self, source: Source) -> Iterator[Observation]:
        """Yield Spectrum's stored results, by sex and age group."""
        results = self.projection.results
        population = in_bands(self.projection.demography.population)
        ages = _AGES | (_MORE_AGES if source.job.options.subgroups else {})
        arrays = (population, results.plhiv, results.new_infections, results.aids_deaths)
        strata = (self._strata(array, ages) for array in (*arrays, results.on_art))
        for stratum in zip(*strata, strict=True):
            people, plhiv, infections, deaths, on_art = (values for _, values in stratum)
            uninfected = people - plhiv
            at_risk = np.append(uninfected[0], uninfected[:-1])
            if self.projection.at_year_end:
                at_risk = (at_risk + uninfected) / 2
            series = {
                "prevalence": _ratio(plhiv, people),
                "incidence": _ratio(infections, at_risk),
                "plhiv": plhiv,
                "new_infections": infections,
                "aids_deaths": deaths,
                "on_art": on_art,
            }
            for name, values in series.items():
                yield from self._stored_rows(
                    stratum[0][0]._replace(indicator=name), values, plhiv > 0
                )
        yield from self._knowledge()

    def stored_by_epp(self, places: dict[SubPopulation, Observation]) -> Iterator[Observation]:
        """Yield EPP's curves for each sub-population, with the region or group from `places`."""
        if not all(f"EPP{name} MV" in self.tags for name in ("EpiName", "PrevData", "IncData")):
            return
        by_name = {fold(part.name): template for part, template in places.items()}
        for row in range(2, len(self.tags.block("EPPEpiName MV"))):
            if template := by_name.get(fold(self.tags.text("EPPEpiName MV", row))):
                prevalence = self.tags.series("EPPPrevData MV", row) / 100
                incidence = self.tags.series("EPPIncData MV", row) / 100
                template = template._replace(ages=self.projection.transmission.incidence_ages)
                for name, values in (("prevalence", prevalence), ("incidence", incidence)):
                    yield from self._stored_rows(
                        template._replace(indicator=name), values, prevalence > 0
                    )

    def _treatment(self, source: Source) -> Iterator[Observation]:
        treatment = self.projection.treatment
        template = self._input("on_art", "ART on 31 December")
        for sex, sex_slice in _SEXES.items():
            numbers = treatment.on_art[:, sex_slice].sum(axis=1)
            is_counted = self.is_past & ~treatment.is_share[:, sex_slice].any(axis=1)
            # From the year before it starts, so that a fit does not have to guess the start.
            has_begun = np.maximum.accumulate(np.append(numbers[1:], numbers[-1]) > 0)
            yield from self._yearly_rows(
                template._replace(sex=sex), numbers, is_counted & has_begun
            )
        results = self.projection.results
        treated, plhiv = (
            a[:, :, _AGES["15+"]].sum(axis=(1, 2)) for a in (results.on_art, results.plhiv)
        )
        template = self._input("art_coverage", "ART against its own estimate of people with HIV")
        has_begun = np.maximum.accumulate(np.append(treated[1:], treated[-1]) > 0)
        yield from self._yearly_rows(template, _ratio(treated, plhiv), self.is_past & has_begun)
        source.note(
            f"its ART from {self.projection.first_projected_year}, when it was saved, and any in "
            "per cent of those eligible, are targets and not in the table."
        )

    def _case_reports(self) -> Iterator[Observation]:
        """Yield reported diagnoses and deaths. Spectrum stores a year without a report as 0."""
        tags, places = self.tags, {}
        for version, (diagnoses, deaths) in _CASE_REPORTS.items():
            if (tag := f"FitIncidenceEditorValues MV{version}") in tags:
                places = {"diagnoses": (tag, diagnoses), "aids_deaths": (tag, deaths)}
        if (tag := "CSAVRInputNewDiagnoses MV") in tags:
            places["diagnoses"] = tag, 2
        if (tag := "CSAVRInputAIDSDeaths MV2") in tags:
            chosen = int(tags.number("CSAVRInputAIDSDeathsSource MV", 0))
            places["aids_deaths"] = tag, 2 + 2 * chosen  # two rows for each of three sources
        for name, place in places.items():
            counts = tags.series(*place)
            template = self._input(name, "case reports")
            yield from self._yearly_rows(template, counts, (counts > 0) & self.is_past)

    def _suppression(self) -> Iterator[Observation]:
        if (tag := "ViralSuppressionInput MV4") in self.tags:
            tested, suppressed = self.tags.yearly(tag, [6, 9]), self.tags.yearly(tag, [7, 10])
            template = self._input("suppressed", "viral load tests")
            for sex, sex_slice in _SEXES.items():
                share = _ratio(
                    suppressed[:, sex_slice].sum(axis=1), tested[:, sex_slice].sum(axis=1)
                )
                yield from self._yearly_rows(
                    template._replace(sex=sex), share, (share > 0) & self.is_past
                )

    def _knowledge(self) -> Iterator[Observation]:
        """Yield the share diagnosed: a stored result, as Spectrum estimates its denominator."""
        if (tag := "KnowledgeOfStatusInput MV4") in self.tags:
            aware = self.tags.yearly(tag, [3, 4])
            plhiv = self.projection.results.plhiv[:, :, _AGES["15+"]].sum(axis=2)
            for sex, sex_slice in _SEXES.items():
                share = _ratio(aware[:, sex_slice].sum(axis=1), plhiv[:, sex_slice].sum(axis=1))
                template = self.base._replace(indicator="diagnosed", ages="15+", sex=sex)
                yield from self._stored_rows(template, share, share > 0)

    def _input(self, indicator: str, what: str) -> Observation:
        credit = f"Spectrum file {self.title}, {what}"
        return self.base._replace(indicator=indicator, ages="15+", source=credit)

    def _strata(self, bands: Array, ages: dict[str, slice]) -> Iterator[tuple[Observation, Array]]:
        for sex, sexes in _SEXES.items():
            for name, span in ages.items():
                yield self.base._replace(sex=sex, ages=name), bands[:, sexes, span].sum(axis=(1, 2))

    def _stored_rows(
        self, template: Observation, values: Array, keep: np.ndarray
    ) -> Iterator[Observation]:
        date = "the year's end" if self.projection.at_year_end else "mid-year"
        for kind, years in ((f"{STORED}results", self.is_past), (PROJECTED, ~self.is_past)):
            credit = f"{kind} at {date}, file {self.title}"
            yield from self._yearly_rows(template._replace(source=credit), values, keep & years)

    def _yearly_rows(
        self, template: Observation, values: Array, keep: np.ndarray
    ) -> Iterator[Observation]:
        """Yield a copy of `template` for each year that `keep` selects and that has a value."""
        region, _, indicator, ages, _, *rest = template
        for index in np.flatnonzero(keep & ~np.isnan(values)):
            year, value = self.projection.years[index], float(f"{values[index]:.9g}")
            yield Observation._make((region, year, indicator, ages, value, *rest))


def _ratio(part: Array, whole: Array) -> Array:
    return part / np.where(whole > 0, whole, np.nan)
