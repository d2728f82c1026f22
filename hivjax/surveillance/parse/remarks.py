"""Titles, notes and remarks that change the scale, the scope or the status of values.

A clause is applied if all its words are understood. If a clause has such a qualifier but is only
partly understood, the series that it may affect are not read.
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
# Each status: (the words that signal it, what the values then are, the indicators affected).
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
# Words that are common in titles and do not change the meaning.
_PROSE = frozenset(
    """as be cases counts expressed figures given here living note notes only refer refers rounded
    shown since these this totals units""".split()  # noqa: SIM905
)


class Remark(NamedTuple):
    """One clause of a title or a note, and its parsed meaning."""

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
    """Return the clauses of `text` that qualify values.

    A note with a footnote mark or a year applies to only some cells, so it is marked as not
    understood.
    """
    plain = _REFERENCES.sub(" ", fold(text[:2000]))
    is_citation = bool(_CITATION.match(plain))
    is_partial = is_note and bool(_MARKED.match(plain) or re.search(r"(?:19|20)\d\d", plain))
    remarks = []
    for sentence in re.split(r"[.;] |\|", plain):
        whole = read_label(sentence)
        clauses = re.split(
            r"[:\[\]]|\((?!(?:age[sd]? )?\d\d? ?[-+])|, (?!age|\d)| - (?!\d)", sentence
        )
        if whole.ages == "all":  # "Adults (15+) and children (0-14)"
            clauses = [sentence]
        for clause in clauses:
            label, status, is_understood = _parse_clause(clause)
            if not (status is not None or _has_unit(label) or label.ages or _narrows(label)):
                continue
            topics = label.mentions or (whole.mentions if status is None else frozenset())
            if is_understood or not is_citation:
                is_sure = is_understood and not is_partial
                remarks.append(Remark(label, status, topics, is_sure, text, where))
    return tuple(remarks)


def _parse_clause(clause: str) -> tuple[Label, int | None, bool]:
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
    """Apply the remarks to a series' label. Return it with additions, or with a refusal."""
    label = own
    for remark in remarks:
        is_about = not remark.topics or bool(remark.topics & {own.topic, own.indicator})
        if remark.status is not None and is_about:
            _, what, indicators = _STATUSES[remark.status]
            if own.indicator in indicators:
                return replace(own, refusal=f"{remark.says}, so the values may be {what}")
        remark_label = remark.label
        if setting.at_clinics and not remark_label.group:
            remark_label = replace(
                remark_label, sex=None, refusal=None
            )  # "women" means the clinics' attendees
        changes = _scale_changes(own, remark_label, setting) if is_about else {}
        # A title about children with HIV casts a doubt on the deaths beside them too.
        if is_about or (remark.where == "its title" and _narrows(remark_label)):
            changes |= _scope_changes(own, remark_label, setting)
        if not changes:
            continue
        clashes = any(
            getattr(label, key) not in (getattr(own, key), new) for key, new in changes.items()
        )
        is_harmless = changes.keys() == {"ages"} and not _narrows(remark_label)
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


def _scale_changes(label: Label, remark_label: Label, setting: Setting) -> dict[str, Any]:
    """Return the changes that a remark makes to a label's multiple or unit."""
    if label.multiple or label.indicator in RATES:
        return {}
    if remark_label.multiple:
        return {"multiple": remark_label.multiple}
    may_be_rate = label.indicator != "population" and not label.counted and not setting.has_rates
    return {"power": remark_label.power} if remark_label.power is not None and may_be_rate else {}


def _scope_changes(label: Label, remark_label: Label, setting: Setting) -> dict[str, Any]:
    """Return the changes that a remark makes to a label's sex, group or ages."""
    changes: dict[str, Any] = {}
    if label.coded:
        return changes
    if remark_label.sex not in (None, "both") and not label.sex:
        changes["sex"] = remark_label.sex
    if remark_label.group and not label.group:
        changes["group"] = remark_label.group
    options = setting.source.job.options
    lacks_ages = label.ages is None or (label.ages == ADULTS and remark_label.ages != "all")
    is_overruled = options.ages and options.one_file and not _narrows(remark_label)
    if remark_label.ages not in (None, ADULTS) and lacks_ages and not is_overruled:
        changes["ages"] = remark_label.ages
    if remark_label.refusal == OTHER_PEOPLE and not (label.ages and label.sex):
        changes["refusal"] = OTHER_PEOPLE
    return changes
