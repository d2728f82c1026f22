"""Parsing of the ages, sex and key population that a heading, a title or a cell refers to."""

import re
from typing import NamedTuple

from hivjax.surveillance.parse.words import Text, words
from hivjax.surveillance.table import age_group
from hivjax.text import fold

ADULTS = "adults"

_EVERYONE = words(
    r"(?:adults?|adultes)(?: ages?)?(?: 15 ?\+)? (?:and|et) (?:children|enfants)(?: ages?)?"
    r"(?: 0 ?- ?14)?|children and adults|(?:wo)?men (?:wo)?men and children|"
    r"all ?ages?|ages? (?:total|all)|tous ages|todas las edades"
)
_AGE_RANGE = words(r"(\d\d?)(?: ?- ?| to | a | )(\d\d?)|(15)(49)")
_AGE_FROM = re.compile(
    r"(?<!\d)(\d\d?|100)(?: years?| ans)? ?(?:\+|plus|(?:and|or|et) (?:over|older|above|up|plus))"
    r"|≥ ?(\d\d?)(?!\d)"
)
_AGE_UNDER = words(r"(?:under|below|younger than|less than|moins de) (?:age )?([1-9]\d?)s?")
_AGE_OVER = words(r"(?:over|above|older than|plus de) (?:age )?([1-9]\d)s?(?! ?(?:%|\d))")
_ADULTS = words(r"adults?|adultes?|adultos")
# What UNAIDS means by these words, where no ages come with them.
_USUAL_AGES = {
    "0-14": words(r"child(?:ren)?|p(?:a?e)diatrics?|enfants|ninos|criancas"),
    "15-24": words(r"young|youth|jeunes|jovenes"),
    "10-19": words(r"adolescents?"),
}
_GROUPS = {
    "clients of sex workers": words(r"clients of (?:female )?sex workers?"),
    "men who have sex with men": words(r"(?:gay men and other )?men who have sex with men|msm|hsh"),
    "sex workers": words(r"sex workers?|f?sw|travailleu\w+ du sexe"),
    "people who inject drugs": words(r"who inject drugs|inject\w* drug users?|pwid|idus?"),
    "transgender people": words(r"transgender"),
    "prisoners": words(r"prisoners?|inmates|detenus"),
}
_SEXES = {
    "both": words(
        r"(?:fe)?males? (?:and |\+ ?)(?:fe)?males?|(?:wo)?men and (?:wo)?men|hommes et femmes|"
        r"(?:sex )?both(?: ?sex(?:es)?)?|sex (?:total|all|btsx|t|b|persons)|all sexes|btsx|"
        r"general population"
    ),
    "female": words(r"(?:sex )?(?:wom[ae]n|females?|fmle|femmes?|mujer(?:es)?|mulheres)|sex [fw]"),
    "male": words(r"(?:sex )?(?:m[ae]n|males?|mle|hommes?|hombres?|homens)|sex m"),
}
_OTHERS = words(
    r"girls|boys|infants?|mothers?|pregnant|antenatal|anc|pmtct|inject\w*|clients|couples?|urban|"
    r"rural|key populations?|migrants?|refugees?|blood donors?|military"
)
_CLINIC = words(r"pregnant(?: women)?|antenatal|anc|women|sex (?:f|female)|urban|rural")
_AGE_CODES = [
    (re.compile(pattern), meaning)
    for pattern, meaning in (
        (r"^(?:total|all) *[(,:]? *(?=\d)", ""),  # "Total 15-49"
        (r"^(?:_?t|y_t)$", "all"),
        (r"^y0*(\d+)_999$|^y_?ge(\d+)$", r"\1\2+"),  # Naomi's Y015_999, SDMX's Y_GE15
        (r"^y_?lt(\d+)$", r"<\1"),
        (r"^y0*(\d+)[_t-]0*(\d+)$", r"\1-\2"),
        (r"^y?0*(\d\d?)(?: years?)?$", r"\1-\1"),
        (r"^1549$", "15-49"),
    )
]


class People(NamedTuple):
    ages: str | None = None  # an age group of the table, or ADULTS
    sex: str | None = None
    group: str = ""
    # Whether the table has no place for them: pregnant women, say, or two age groups at once.
    others: bool = False


def take_people(text: Text, at_clinics: bool = False) -> People:
    """Remove the phrases that describe a population from `text`, and return their meaning."""
    adults = bool(_ADULTS.search(text.left))
    spans = ["all"] if text.take(_EVERYONE) else []
    spans += [f"{m[1] or m[2]}+" for m in text.take(_AGE_FROM)]
    # "Over 14" and "over 15" both mean the bands from 15.
    spans += [f"{int(m[1]) + (int(m[1]) % 5 == 4)}+" for m in text.take(_AGE_OVER)]
    spans += [f"0-{int(m[1]) - 1}" for m in text.take(_AGE_UNDER)]
    spans += [f"{m[1] or m[3]}-{m[2] or m[4]}" for m in text.take(_AGE_RANGE)]
    usual = text.which(_USUAL_AGES)
    ages = set(map(age_group, spans or usual))
    is_mixed = bool(usual) and (bool(ages & {"all", "15+", "15-49"}) or (adults and not spans))
    text.take(_ADULTS)
    groups = text.which(_GROUPS)
    both = text.take(_SEXES["both"])
    if at_clinics:
        text.take(_CLINIC)
    others = text.take(_OTHERS)
    sexes = text.which(_SEXES)
    return People(
        ages=min(filter(None, ages), default=ADULTS if adults else None),
        sex=next(iter(sexes), "both" if both else None),
        group=next(iter(groups), ""),
        others=bool(others) or is_mixed or None in ages or max(map(len, (ages, sexes, groups))) > 1,
    )


def age_words(cell: str) -> str:
    """Rewrite a cell of an age column in the words that a heading would use."""
    text = fold(cell)
    for pattern, meaning in _AGE_CODES:
        text = pattern.sub(meaning, text)
    # A number that is no age group must not pass for a table without ages.
    is_odd = re.search(r"\d", text) and not take_people(Text(f"age {text}")).ages
    return f"unclear age {text}" if is_odd else f"age {text}"
