"""The definition of every indicator, shared by the readers, the table and the commands."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Indicator:
    name: str
    label: str
    unit: Literal["fraction", "per person a year", "people", "people a year"]
    # A pattern for the words, in lower case without accents, that name it in a heading.
    headings: str
    # The observation model: a published estimate in one of three families with correlated errors,
    # a reported count, a share, or an input that drives the model and so has no error.
    error: Literal["prevalence", "incidence", "deaths", "count", "share", "input"]
    # Publishers' codes, each with the population and the unit that it implies.
    codes: Mapping[str, str] = field(default_factory=dict)
    # The count that this rate is made from: "living with HIV (%)" is prevalence.
    rate_of: str | None = None
    # Indicators that its heading may also name, as "on ART among people living with HIV" does.
    among: tuple[str, ...] = ()
    # Whether a heading has to name the first of those, because publishers differ on it.
    needs_denominator: bool = False
    # Whether a model without diagnosis or strata has it.
    core: bool = True


# Order matters: a heading that names several indicators is about the one listed first.
_DECLARED = (
    Indicator(
        "aids_deaths",
        "AIDS deaths",
        "people a year",
        r"deaths?|dying|died|mortality|deces|muertes|mortes|obitos",
        "deaths",
        {"SH.DYN.AIDS.DH": "all ages", "HIV_0000000006": "all ages"},
    ),
    Indicator(
        "suppressed",
        "Virally suppressed, of people on ART",
        "fraction",
        r"(?:viral(?:ly)? (?:loads? )?)?suppress(?:ed|ion)(?: viral loads?)?|vls|third 9[05]|"
        r"(?:suppression|supresion) virale?",
        "share",
        among=("on_art", "plhiv"),
        needs_denominator=True,
        core=False,
    ),
    Indicator(
        "on_art",
        "People on ART",
        "people",
        r"art|arvs?|haart|tarv?|anti ?retrovira\w+|treatment|treated|traitement",
        "input",
        {"HIV_0000000009": "all ages", "TX_CURR": "all ages"},
        among=("plhiv",),
    ),
    Indicator(
        "late_diagnosis",
        "Late diagnosis",
        "fraction",
        r"late (?:hiv )?(?:diagnos[ei]s|present(?:ation|ers))|diagnosed late",
        "share",
        among=("diagnoses", "diagnosed"),
        core=False,
    ),
    Indicator(
        "aids_diagnoses",
        "AIDS diagnoses",
        "people a year",
        r"(?:new )?(?<!hiv )aids (?:diagnos[ei]s|cases|classifications|notifications)|"
        r"(?:newly )?diagnosed with aids|cas(?:os)? de sida",
        "count",
        core=False,
    ),
    Indicator(
        "diagnoses",
        "HIV diagnoses",
        "people a year",
        r"(?:new )?(?:hiv )?(?:diagnoses|notifications)|newly (?:hiv )?diagnosed(?: cases)?|"
        r"(?:nouveaux |nuevos )?diagnostico?s",
        "count",
        core=False,
    ),
    Indicator(
        "diagnosed",
        "Diagnosed, of people with HIV",
        "fraction",
        r"(?:know(?:s|ing)?|knowledge of|aware(?:ness)? of) (?:their )?(?:hiv )?(?:positive )?"
        r"status|diagnosed|first 9[05]|connaissant leur statut",
        "share",
        among=("plhiv",),
        core=False,
    ),
    Indicator(
        "incidence",
        "HIV incidence",
        "per person a year",
        r"incid(?:ence|encia)?|inzidenz",
        "incidence",
        {
            "SH.HIV.INCD.ZS": "15-49, per 1000",
            "SH.HIV.INCD.TL.P3": "all ages, per 1000",
            "SH.HIV.INCD.YG.P3": "15-24, per 1000",
            "SH.HIV.INCD.50.P3": "50+, per 1000",
            "SDGHIV": "all ages, per 1000",
            "SH_HIV_INCD": "all ages, per 1000",
        },
        rate_of="new_infections",
        among=("new_infections",),
    ),
    Indicator(
        "new_infections",
        "New HIV infections",
        "people a year",
        r"newly (?:hiv )?infected|(?:new|nouvelles|nuevas|novas) (?:hiv )?infec\w+|newinf",
        "incidence",
        {
            "SH.HIV.INCD": "15-49",
            "SH.HIV.INCD.TL": "all ages",
            "SH.HIV.INCD.14": "0-14",
            "SH.HIV.INCD.YG": "15-24",
            "HIV_0000000026": "all ages",
        },
    ),
    Indicator(
        "prevalence",
        "HIV prevalence",
        "fraction",
        r"(?:sero)?pr(?:e|a|ae)valen(?:ce|cia|z)|prev",
        "prevalence",
        {
            "SH.DYN.AIDS.ZS": "15-49, %",
            "SH.HIV.1524.FE.ZS": "women, 15-24, %",
            "SH.HIV.1524.MA.ZS": "men, 15-24, %",
            "MDG_0000000029": "15-49, %",
        },
        rate_of="plhiv",
        among=("plhiv",),
    ),
    Indicator(
        "plhiv",
        "People living with HIV",
        "people",
        r"living|plhiv|plwh(?:a|iv)?|pvvih|vivant|viven|vivendo|infected|"
        r"(?:people|persons|adults) with hiv|hiv population",
        "prevalence",
        {
            "SH.DYN.AIDS": "15+",
            "SH.HIV.TOTL": "all ages",
            "SH.HIV.0014": "0-14",
            "HIV_0000000001": "all ages",
        },
    ),
    Indicator(
        "population",
        "Population",
        "people",
        r"population(?: size)?|pop|poblacion|populacao|inhabitants",
        "input",
        {"SP.POP.TOTL": "all ages"},
    ),
    Indicator(
        "art_coverage",
        "ART coverage",
        "fraction",
        "",  # it is named as the coverage, or the percentage, of ART
        "input",
        {"SH.HIV.ARTC.ZS": "all ages, %", "HIV_ARTCOVERAGE": "all ages, %"},
        rate_of="on_art",
    ),
)
BY_NAME = {indicator.name: indicator for indicator in _DECLARED}


def _measured_in(*units: str) -> tuple[str, ...]:
    return tuple(name for name, indicator in BY_NAME.items() if indicator.unit in units)


FRACTIONS = _measured_in("fraction")
RATES = _measured_in("fraction", "per person a year")
FLOWS = _measured_in("people a year")
# As they are listed to users: the most used first, and then the rest.
_FIRST = ("prevalence", "art_coverage", "incidence", "plhiv", "new_infections", "aids_deaths")
INDICATORS = (*_FIRST, *sorted(BY_NAME.keys() - _FIRST, key=lambda n: (not BY_NAME[n].core, n)))
