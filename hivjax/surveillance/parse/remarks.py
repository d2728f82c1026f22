"""Titles, notes and remarks that change the scale, the scope or the status of values.

A clause whose every word is understood is applied. Any other that has such a word in it casts a
doubt, and a series in doubt is not read.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from hivjax.surveillance.context import Source, quoted
from hivjax.surveillance.indicators import BY_NAME, FLOWS, RATES
from hivjax.surveillance.parse.labels import OTHER_PEOPLE, Label, read_label
from hivjax.surveillance.parse.people import ADULTS
from hivjax.surveillance.parse.words import words
from hivjax.text import fold

_COUNTS = tuple(name for name in BY_NAME if name not in (*RATES, "population"))
_OF_HIV = tuple(name for name in BY_NAME if name != "population")
# What a word makes of values, and the indicators that it does this to.
_STATUSES = (
    (
        words(
            r"cumula\w*|cumule\w*|acumulad\w+|running totals?|to date|ever|^(?!.*(?:annual|year|"
            r"trend)).*(?:totals?|deaths|cases|infections|diagnoses)(?: \w+)? since"
        ),
        "cumulative, not yearly",
        _COUNTS,
    ),
    (
        words(
            r"targets?|goals?|planned|projected|projections?|forecasts?|scenarios?|cibles?|"
            r"objectifs?|metas?|proyecci\w+"
        ),
        "targets or projections, not observations",
        _OF_HIV,
    ),
    (
        words(
            r"(?:quarter|month|week|half year)ly|per (?:quarter|month|week|day)|q[1-4]|"
            r"(?:first|second|third|fourth|last) (?:half|quarter|\w+ months)|"
            r"jan\w* (?:to )?(?:feb|mar|apr|may|jun|jul|aug|sep|oct|nov)\w*"
        ),
        "for part of a year",
        FLOWS,
    ),
    (words(r"standardi[sz]ed|age adjusted"), "standardised by age", _OF_HIV),
    (
        words(
            r"(?:public|private) sector|"
            r"(?<!use )only|exclud\w+|(?:not|nt) includ\w+|partial|uniquement|hors|excluy\w+"
        ),
        "for part of the people or of the year",
        tuple(BY_NAME),
    ),
    (
        words(r"crores?|billions|tens|logarithms?|log|multipl(?:y|ied)|divided by"),
        "on another scale",
        tuple(BY_NAME),
    ),
)
_REFERENCES = re.compile(
    r"\b(?:table(?:au)?|tabla|fig(?:ure)?|annex|appendix|pages?|pp|version)\.? ?[a-z]?\d[\d.-]*|"
    r"\b\d{1,4}[-/.]\d\d?[-/.]\d{2,4}\b|\d\d?:\d\d(?::\d\d)?|\b9[05]-9[05]-9[05]\b|https?://\S+|"
    r"\bby (?:(?:sex|age|gender|group|key population|and)[, ]*)+"
)
_CITATION = re.compile(r"(?:data )?(?:sources?|fuente|fonte|prepared by|citation) ?:?")
_MARKED = re.compile(r"[*†‡^]|\(?\[?[a-z\d][\])]|[a-z\d]\.? ")
_AGE_WORD = words(r"age[sd]?|years?|yrs|ans|anos|adults?|child\w*|young|youth|adolescents?")
# Words that are at home in a title and change nothing.
_PROSE = frozenset(
    """as be cases counts expressed figures given here living note notes only refer refers rounded
    shown since these this totals units""".split()  # noqa: SIM905
)


class Remark(NamedTuple):
    """One clause, and what it says."""

    label: Label
    status: int | None  # which of _STATUSES
    topics: frozenset[str]  # the indicators that it is about, if not all
    is_understood: bool
    text: str
    where: str

    @property
    def says(self) -> str:
        return f"{self.where} says {quoted(self.text)}"


@lru_cache(maxsize=4096)
def remarks_in(text: str, where: str, *, is_note: bool = False) -> tuple[Remark, ...]:
    """The clauses that matter. A note with a mark or a year is about some cells, not about all."""
    plain = _REFERENCES.sub(" ", fold(text[:2000]))
    is_citation = bool(_CITATION.match(plain))
    is_partial = is_note and bool(_MARKED.match(plain) or re.search(r"(?:19|20)\d\d", plain))
    found = []
    for sentence in re.split(r"[.;] |\|", plain):
        whole = read_label(sentence)
        clauses = re.split(
            r"[:\[\]]|\((?!(?:age[sd]? )?\d\d? ?[-+])|, (?!age|\d)| - (?!\d)", sentence
        )
        if whole.ages == "all":  # "Adults (15+) and children (0-14)"
            clauses = [sentence]
        for clause in clauses:
            label, status, is_understood = _read(clause)
            if not (status is not None or _has_unit(label) or label.ages or _narrows(label)):
                continue
            topics = label.mentions or (whole.mentions if status is None else frozenset())
            if is_understood or not is_citation:
                is_sure = is_understood and not is_partial
                found.append(Remark(label, status, topics, is_sure, text, where))
    return tuple(found)


def _read(clause: str) -> tuple[Label, int | None, bool]:
    """A clause's label, its status, and whether all its words are understood."""
    label = read_label(clause)
    plain = re.sub(r"[\W_]+", " ", clause)
    if label.is_subgroup or label.ages:  # "children only" says who, unlike "public sector only"
        plain = plain.replace("only", "")
    status = next((i for i, (pattern, *_) in enumerate(_STATUSES) if pattern.search(plain)), None)
    rest = label if status is None else read_label(_STATUSES[status][0].sub(" ", plain))
    is_understood = set(rest.strange) <= _PROSE
    if not (is_understood or _AGE_WORD.search(clause)):  # any range is of something else
        in_words = read_label(re.sub(r"\d", "", clause))
        label = replace(label, ages=in_words.ages, refusal=in_words.refusal)
    return label, status, is_understood


def _has_unit(label: Label) -> bool:
    return label.power is not None or label.multiple > 0


def _narrows(label: Label) -> bool:
    return label.is_subgroup or label.refusal == OTHER_PEOPLE


class Setting(NamedTuple):
    """What is known of a table as a whole."""

    source: Source
    at_clinics: bool
    has_rates: bool  # if so, a unit such as "per 1000" is meant for them and not for its counts


def qualified(own: Label, remarks: Iterable[Remark], name: str, setting: Setting) -> Label:
    """A series' label with what the remarks add to it, or with the refusal that they cause."""
    label = own
    for remark in remarks:
        is_about = not remark.topics or bool(remark.topics & {own.topic, own.indicator})
        if remark.status is not None and is_about:
            _, what, indicators = _STATUSES[remark.status]
            if own.indicator in indicators:
                return replace(own, refusal=f"{remark.says}, so the values may be {what}")
        said = remark.label
        if setting.at_clinics and not said.group:
            said = replace(said, sex=None, refusal=None)  # its women are the clinics' own
        changes = _scale(own, said, setting) if is_about else {}
        # A title about children with HIV casts a doubt on the deaths beside them too.
        if is_about or (remark.where == "its title" and _narrows(said)):
            changes |= _scope(own, said, setting)
        if not changes:
            continue
        clashes = any(
            getattr(label, key) not in (getattr(own, key), new) for key, new in changes.items()
        )
        is_harmless = changes.keys() == {"ages"} and not _narrows(said)
        if (
            clashes
            or "refusal" in changes
            or not (is_harmless or (remark.is_understood and is_about))
        ):
            return replace(
                own,
                refusal=f"{remark.says}, which may change whom or what the values count. Say that "
                "in the headings, or remove the remark",
            )
        label = replace(label, **changes)
        if not is_harmless:
            setting.source.note(f"{remark.says.replace('{}', '')}, which holds for {{}}.", name)
    return label


def _scale(own: Label, said: Label, setting: Setting) -> dict[str, Any]:
    if own.multiple or own.indicator in RATES:
        return {}
    if said.multiple:
        return {"multiple": said.multiple}
    is_open = own.indicator != "population" and not own.counted and not setting.has_rates
    return {"power": said.power} if said.power is not None and is_open else {}


def _scope(own: Label, said: Label, setting: Setting) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    if own.coded:
        return changes
    if said.sex not in (None, "both") and not own.sex:
        changes["sex"] = said.sex
    if said.group and not own.group:
        changes["group"] = said.group
    options = setting.source.job.options
    is_open = own.ages is None or (own.ages == ADULTS and said.ages != "all")
    is_overruled = options.ages and options.one_file and not _narrows(said)
    if said.ages not in (None, ADULTS) and is_open and not is_overruled:
        changes["ages"] = said.ages
    if said.refusal == OTHER_PEOPLE and not (own.ages and own.sex):
        changes["refusal"] = OTHER_PEOPLE
    return changes
