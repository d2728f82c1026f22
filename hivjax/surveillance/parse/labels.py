"""Parsing of a heading into its indicator, population, unit and part (value or bound).

Every word of a heading has to be understood. So "Syphilis prevalence" and "People living with HIV
not on ART" are never taken for the series that they resemble.
"""

import re
from dataclasses import dataclass, field, replace
from functools import lru_cache

from hivjax.surveillance import regions
from hivjax.surveillance.indicators import BY_NAME, RATES
from hivjax.surveillance.parse import codes
from hivjax.surveillance.parse.people import ADULTS, take_people
from hivjax.surveillance.parse.words import FILLERS, MULTIPLES, RATE_UNITS, Text, words
from hivjax.surveillance.table import AGES

OTHER_PEOPLE = "the table has a place only for a sex, an age group or a key population"
OTHER_INDICATOR = "not an indicator that hivjax uses"
UNKNOWN_SEX = "it does not say which of the sexes it is for: write female, male or both"

_INTERVAL = words(
    r"(?:9[05] ?%? ?)?(?:ci|ui|cri|ic|(?:confidence|uncertainty|credible)"
    r"(?: (?:interval|bound|limit)s?)?)(?: ?9[05] ?%?)?|9[05] ?%"
)
_PARTS = {
    "lower": words(r"low|lower|lo|lb|ll|lci|lcl|min|minimum|(?:ci)low(?:er)?|bas(?:se)?|inferi\w+"),
    "upper": words(r"high|upper|hi|ub|ul|uci|ucl|max|maximum|ci(?:high|upper)|haute?|superi\w+"),
    "error": words(r"se|(?:standard|std) ?err(?:or)?"),
    "size": words(r"sample ?size|sample|tested|denominator|^n$|echantillon|muestra"),
}
_TOPICS = {name: words(spec.headings) for name, spec in BY_NAME.items() if spec.headings}
_RATE_OF = {spec.rate_of: name for name, spec in BY_NAME.items() if spec.rate_of}
_COUNT_OF = {rate: count for count, rate in _RATE_OF.items()}
_VIRUS = words(r"hiv|vih|plhiv|plwh\w*|pvvih")
_DISEASE = words(r"aids|sida")
_POSITIVE = words(r"positives?|pos|hiv ?\+")
_COVERAGE = words(r"coverage|couverture|cobertura")
_RELATIVE = words(r"rates?|share|taux|tasa|taxa")
_COUNTED = words(r"numbers?|count|num|nombre|numero")
# "Women's share of people living with HIV" is not their prevalence.
_MAKEUP = words(
    r"s share|who are|(?:%|percent(?:age)?|share|proportion) of "
    r"(?:all|total|plhiv|new|(?:people|adults) living)"
)
_NOT_INFECTED = words(r"uninfected|susceptibles?|hiv negative")


@dataclass(frozen=True)
class Label:
    """The parsed meaning of a heading.

    `strange` holds the words that were not understood, `refusal` is the reason why the series
    cannot be used, and `coded` means that a publisher's code identified it.
    """

    topic: str | None = None  # an indicator, before its unit is considered, or a population part
    power: int | None = None  # the power of ten that converts a rate to a fraction
    multiple: int = 0  # the power of ten of counts "in thousands"
    relative: bool = False
    counted: bool = False
    ages: str | None = None
    sex: str | None = None
    group: str = ""
    part: str = "value"  # or lower, upper, error, size, positives
    refusal: str | None = None
    strange: tuple[str, ...] = ()
    names_hiv: bool = False
    coded: bool = False
    mentions: frozenset[str] = field(default=frozenset(), compare=False)  # every indicator in it

    @property
    def indicator(self) -> str | None:
        """The indicator once the unit is considered: "living with HIV (%)" is prevalence."""
        if self.power is not None or self.relative:
            return _RATE_OF.get(self.topic or "", self.topic)
        if self.counted or self.multiple:
            return _COUNT_OF.get(self.topic or "", self.topic)
        return self.topic

    @property
    def is_clear(self) -> bool:
        return not self.refusal and not self.strange

    @property
    def is_subgroup(self) -> bool:
        return bool(self.group) or self.sex not in (None, "both") or self.ages not in _USUAL_AGES

    @property
    def is_bare(self) -> bool:
        """Whether it says nothing of what is measured, as "Low" or "Value" do."""
        return self.is_clear and not (self.topic or self.ages or self.is_subgroup)


_USUAL_AGES = (None, ADULTS, *AGES)


@lru_cache(maxsize=65536)
def read_label(*texts: str, at_clinics: bool = False) -> Label:
    """Parse all the texts that describe a value: its heading, and its row's indicator or unit."""
    text_codes = [codes.known_code(text) for text in texts]
    if part := next((code for code in text_codes if code in codes.POPULATION_PARTS), None):
        return Label(topic=part, ages="all", coded=True)
    uncoded = [text[:500] for code, text in zip(text_codes, texts, strict=True) if not code]
    coded = [codes.LABELS[code] for code in text_codes if code]
    if coded and take_people(Text(" | ".join(uncoded))).ages:
        coded = [text.replace("all ages", "") for text in coded]  # a series with rows by age
    plain = " | ".join(uncoded + coded)
    label = _parse_label(
        Text(plain), at_clinics, is_named=any(text.lower() in BY_NAME for text in uncoded)
    )
    if not coded and any(map(codes.world_bank_code, texts)) and not label.refusal:
        return replace(label, refusal=OTHER_INDICATOR)
    return replace(label, coded=bool(coded))


def _parse_label(text: Text, at_clinics: bool, is_named: bool) -> Label:
    """Build a label by consuming the phrases of `text`.

    `is_named` means that the text has an indicator's exact name, which needs no denominator.
    """
    virus, disease = bool(_VIRUS.search(text.left)), bool(_DISEASE.search(text.left))
    is_makeup = bool(_MAKEUP.search(text.left))
    interval = text.take(_INTERVAL)
    parts = text.which(_PARTS)
    powers = text.which(RATE_UNITS)
    multiples = text.which(MULTIPLES)
    people = take_people(text, at_clinics)
    topics = text.which(_TOPICS)
    positive, coverage = text.take(_POSITIVE), text.take(_COVERAGE)
    relative, counted = text.take(_RELATIVE), text.take(_COUNTED)
    if {"incidence", "new_infections"} & set(topics):
        text.take(_NOT_INFECTED)
    text.take(_DISEASE)

    if 0 in powers[1:]:
        powers.remove(0)  # "Proportion (%)"
    topic, may_be_new = next(iter(topics), None), False
    if topic in (None, "population") and (virus or positive) and (powers or relative):
        topic = "prevalence"
        may_be_new = "infections" in text.left and -2 not in powers  # they may be new ones
    elif topic in (None, "population") and positive:
        topic, parts = None, parts or ["positives"]
    elif topic == "on_art" and coverage:
        topic, relative = "art_coverage", coverage
    label = Label(
        topic=topic,
        power=next(iter(powers), None),
        multiple=next(iter(multiples), 0),
        relative=bool(relative),
        counted=bool(counted),
        ages=people.ages,
        sex=people.sex,
        group=people.group,
        part="interval" if len(parts) > 1 or (interval and not parts) else (parts or ["value"])[0],
        strange=_unknown_words(text.left),
        names_hiv=virus or disease,
        mentions=frozenset(filter(None, [topic, *topics])) - ({"population"} if powers else set()),
    )
    if people.others:
        return replace(label, refusal=OTHER_PEOPLE)
    if re.search(r"(?:^|\| )sex(?! \w+ed)\b", text.left):
        return replace(label, refusal=UNKNOWN_SEX)
    # Two subjects, such as deaths among people on ART, make a different indicator.
    first = BY_NAME[topics[0]] if topics else None
    subjects = set(topics) - {"population", *(first.among if first else ())}
    is_rate = label.indicator in RATES
    if (
        len(subjects) > 1
        or len(powers) > 1
        or may_be_new
        or (disease and not virus and topic not in (None, "aids_deaths", "aids_diagnoses"))
        or (is_makeup and label.indicator in ("prevalence", "incidence") and label.is_subgroup)
        or (topic == "aids_deaths" and positive)  # of any cause
        or (topic and coverage and topic != "art_coverage")
        or (topic and (powers or relative) and not is_rate)
        or (is_rate and (counted or multiples) and not (powers or relative))
    ):
        return replace(label, refusal=OTHER_INDICATOR)
    if first and first.needs_denominator and first.among[0] not in topics and not is_named:
        return replace(label, refusal=f"its heading has to say that it is {first.label!r}")
    return label


def _unknown_words(left: str) -> tuple[str, ...]:
    """Return the leftover words that are neither fillers nor a region's name."""
    unknown = [word for word in re.findall(r"[^\W\d_]+", left) if word not in FILLERS]
    # "HIV prevalence in Kenya" is understood: the region is settled elsewhere.
    if (
        unknown
        and (len(unknown) > 1 or len(unknown[0]) > 3)
        and regions.is_english_name(" ".join(unknown))
    ):
        return ()
    return tuple(dict.fromkeys(unknown))
