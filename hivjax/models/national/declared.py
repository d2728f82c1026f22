"""A national model's parameters, and what its inputs mean."""

from math import inf

from hivjax.core.model import Parameter
from hivjax.models.national.structure import Structure

_COMMON = (
    Parameter("beta", 0.35, "per year", "infections by one untreated person aged 15-49"),
    Parameter("outside_incidence", 0.0, "per year", "further incidence at 15-49, as in a replay"),
    Parameter("art_scale", 1.0, "ratio", "factor on every target for ART", control=True),
    Parameter("art_coverage", 0.0, "fraction", "target share of people with HIV on ART", upper=1),
    Parameter("art_lag", 0.5, "years", "time by which ART trails its target", lower=0.01),
    Parameter("art_era", 0.0, "fraction", "progress from early ART to today's", upper=1),
    Parameter("art_mortality_later", 1.0, "ratio", "death from HIV on today's ART, against early"),
    Parameter("art_mortality_scale", 1.0, "ratio", "factor on death from HIV on ART"),
    Parameter("art_infectivity_scale", 1.0, "ratio", "factor on infectivity on ART"),
    Parameter("dropout_scale", 1.0, "ratio", "factor on stopping ART"),
    Parameter("progression_scale", 1.0, "ratio", "factor on the fall of CD4 counts"),
    Parameter("mortality_scale", 1.0, "ratio", "factor on death from untreated HIV"),
    Parameter("sex_ratio_scale", 1.0, "ratio", "factor on women's incidence against men's"),
    Parameter("age_tilt", 0.0, "per decade", "rise in log incidence with age", lower=-inf),
    Parameter("youths_scale", 1.0, "ratio", "factor on prevalence at 15"),
    Parameter("fertility_scale", 1.0, "ratio", "factor on the fertility of women with HIV"),
)
_DIAGNOSIS = (
    Parameter("testing", 0.15, "per year", "diagnosis of people who are well"),
    Parameter("tests_exist", 1.0, "fraction", "0 before HIV could be tested for", upper=1),
    Parameter("testing_rise", 1.2, "ratio", "testing in a CD4 class, against the one above"),
    Parameter("aids_onset", 1.3, "ratio", "onset of AIDS, against death from HIV in that class"),
)

# Each input's unit and meaning. It has the axes that its meaning names, in this order:
# kind, CD4 class, group, sex, age.
INPUTS = {
    "growth": ("per year", "of each cell's population"),
    "entry": ("per year", "people turning 15, for each person in the youngest band"),
    "ageing": ("per year", "people pass to the next band, by sex and age"),
    "other_mortality": ("per year", "death from other causes, by sex and age"),
    "youths_with_hiv": ("fraction", "of those turning 15: off and on ART, by CD4 class and sex"),
    "sex_ratio": ("ratio", "women's incidence against men's"),
    "age_ratios": ("ratio", "relative incidence, by sex and age"),
    "infection_cd4": ("fraction", "of new infections, by CD4 class, sex and age"),
    "cd4_progression": ("per year", "to the next CD4 class, by class, sex and age"),
    "cd4_mortality": ("per year", "death from untreated HIV, by CD4 class, sex and age"),
    "sickest_start_first": ("switch", "ART lowers the mortality of those it leaves, by CD4 class"),
    "art_mortality": ("per year", "in the first year and later, by CD4 class, sex and age"),
    "art_mortality_trend": ("ratio", "factors on that, in the first year and later"),
    "excess_mortality": ("per year", "of other causes, off and on ART, by CD4 class, sex and age"),
    "art_infectivity": ("ratio", "infectivity on ART, against off it"),
    "art_dropout": ("per year", "people stop ART"),
    "art_recovery": ("switch", "those who stop after a year return one CD4 class higher"),
    "art_eligible": ("fraction", "by CD4 class and sex"),
    "art_priority": ("fraction", "of starts that go by the risk of death, and not evenly"),
    "art_number": ("people", "target on ART, by sex"),
    "art_total": ("people", "target on ART, of both sexes together"),
    "art_share": ("fraction", "target on ART of the eligible and the treated, by sex"),
    "fertility": ("per year", "births for each woman, by age"),
    "fertility_by_age": ("ratio", "of untreated women with HIV, and of those on ART, by age"),
    "fertility_by_cd4": ("ratio", "of untreated women with HIV, by CD4 class"),
    "partners": ("fraction", "of the contacts that a group keeps, by group and its partners'"),
    "transmitting": ("ratio", "factor on infectiousness, by group"),
    "moves": ("per year", "by group, sex and the group moved to, if everyone stayed a year"),
}


def parameters(structure: Structure) -> list[Parameter]:
    declared = [*_COMMON, *_DIAGNOSIS] if structure.diagnosis else [*_COMMON]
    for n, (key, group) in enumerate(zip(structure.keys, structure.groups, strict=True)):
        meaning = f"share of contacts that {group} keep among themselves"
        declared.append(Parameter(f"assortativity_{key}", 0.6, "fraction", meaning, upper=1))
        declared.append(Parameter(f"turnover_{key}", 0.0, "per year", f"people leave {group}"))
        if n:
            risk = f"transmission in {group}, against {structure.groups[0]}"
            declared.append(Parameter(f"activity_{key}", 1.0, "ratio", risk))
    return declared
