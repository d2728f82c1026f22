"""Resolution of each series' indicator, ages and unit.

A series' own labels come first. What they do not state is taken from the table's title, the sheet's
name, the file's name and the user's options. If that is not enough, the error names the option that
is needed.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from hivjax.errors import InputError, unknown
from hivjax.surveillance.context import UNITS, NothingUsable, Source, Unnamed, quoted
from hivjax.surveillance.indicators import BY_NAME, INDICATORS, RATES
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.parse import codes
from hivjax.surveillance.parse.descriptions import Description
from hivjax.surveillance.parse.labels import OTHER_INDICATOR, Label, read_label
from hivjax.surveillance.parse.people import ADULTS, age_words
from hivjax.surveillance.parse.remarks import Remark, Setting, qualified, remarks_in
from hivjax.surveillance.publishers.unaids import EXPORT_NAME, without_area
from hivjax.surveillance.table import AGES, REQUIRED, bad_ages

SUBGROUP = (
    "not for both sexes and everyone at ages 15-49, 15+ or all; --subgroups reads such series too"
)
Labels = dict[Description, Label]


class Quantity(NamedTuple):
    """The resolved meaning of a series of cells."""

    indicator: str
    ages: str
    sex: str
    group: str
    power: int | None  # of ten, from the cell to the table's unit; None if the unit is not known
    part: str
    name: str
    coded: bool = False


def is_observation_table(table: Table) -> bool:
    """Return whether the table is in hivjax's own format."""
    return table.has(*REQUIRED) and not table.has("unit") and not table.publisher


def quantities(
    described: Collection[Description], table: Table, source: Source, *, at_clinics: bool
) -> dict[Description, Quantity]:
    """Resolve each description. Those that hivjax cannot use are left out, with a notice."""
    labels = {description: _label(description, at_clinics) for description in described}
    clues, remarks = (
        _context_labels(table, source, at_clinics),
        _table_remarks(table, source, described),
    )
    if not any(label.topic and label.is_clear for label in labels.values()):
        labels = _infer_indicator(labels, clues, source)
    labels = {
        description: _complete_label(label, clues, description.name, source)
        for description, label in labels.items()
    }
    setting = Setting(source, at_clinics, any(x.indicator in RATES for x in labels.values()))
    resolved = {}
    for description, label in labels.items():
        if label.is_clear and label.topic:
            row_remarks = [r for r in description.remarks if r.is_understood or not table.publisher]
            label = qualified(label, [*row_remarks, *remarks], description.name, setting)
        if reason := _reason_to_skip(label, description, source):
            source.skip(description.name, reason)
            continue
        indicator = label.indicator or ""
        resolved[description] = Quantity(
            indicator,
            _resolve_ages(label, clues, table, source, description.name, at_clinics),
            label.sex or "both",
            label.group,
            _resolve_unit(label, table, source) if indicator in RATES else label.multiple,
            label.part,
            description.name,
            label.coded,
        )
    return resolved


def check_observation_labels(indicator: str, ages: str) -> None:
    """Reject unknown labels, which in hivjax's own format are mistakes and not other series."""
    if not read_label(indicator).topic or not read_label(indicator).is_clear:
        raise unknown("indicator", indicator, INDICATORS)
    label = read_label(age_words(ages))
    if label.ages in (None, ADULTS) or not label.is_clear:
        raise bad_ages(quoted(ages))


def _label(described: Description, at_clinics: bool) -> Label:
    label = read_label(*described.texts, at_clinics=at_clinics)
    if described.multiple and label.indicator in RATES:
        return replace(label, refusal="a rate cannot be in thousands or millions")
    return replace(
        label,
        group=described.group or label.group,
        multiple=described.multiple or label.multiple,
        refusal=described.doubt or label.refusal,
    )


def _stem(source: Source) -> str:
    return re.sub(r"(?<=[a-z])-|-(?=[a-z])", " ", without_area(source.stem))


def _table_remarks(
    table: Table, source: Source, described: Collection[Description]
) -> list[Remark]:
    """Collect the remarks that apply to all values, from titles, notes and sheet or file names."""
    remarks = [remark for title in table.titles for remark in remarks_in(title, "its title")]
    for note in table.footnotes:
        remarks += remarks_in(note, "a note", is_note=True)
    for line in table.interruptions:  # these hold for some of the rows, and nothing says which
        remarks += [r._replace(is_understood=False) for r in remarks_in(line, "a line in it")]
    if table.publisher:
        remarks = [remark for remark in remarks if remark.is_understood]
    if not is_observation_table(table):
        names = remarks_in(table.sheet.name, "the sheet's name")
        names += remarks_in(_stem(source), "the file's name")
        for remark in names:
            if not remark.is_understood and (remark.label.is_subgroup or remark.label.multiple):
                source.note("{}, which was not applied: only its headings count.", remark.says)
        # Their usual ages are weighed with the user's options, in `_resolve_ages`.
        remarks += [
            r for r in names if r.is_understood and (r.status is not None or r.label.is_subgroup)
        ]
    # "Results and targets" is no warning, if the table marks its targets.
    marked = {remark.status for description in described for remark in description.remarks}
    marked |= {r.status for heading in table.headings for r in remarks_in(heading, "")}
    return [remark for remark in remarks if remark.status is None or remark.status not in marked]


def _context_labels(table: Table, source: Source, at_clinics: bool) -> list[tuple[Label, str]]:
    """Parse the titles and names around a table, nearest first, as (label, where it was found)."""
    places = [(title, "its title") for title in reversed(table.titles[-5:])]
    places += [(table.sheet.name, "the sheet's name")]
    stem = source.stem if codes.world_bank_code(source.stem) else _stem(source)
    places += [(stem, "the file's name")]
    if codes.world_bank_code(source.folder) or codes.known_code(source.folder):
        places += [(source.folder, "the folder's name")]
    clues = []
    for text, where in places:
        code = codes.world_bank_code(text)
        if code and not codes.known_code(text) and re.search("HIV|AIDS", code):
            continue  # perhaps a code that someone has altered: the user has to say
        if text:
            label = read_label(text, at_clinics=at_clinics)
            clues.append((replace(label, part="value", coded=bool(code) or label.coded), where))
    return clues


def _infer_indicator(labels: Labels, clues: list[tuple[Label, str]], source: Source) -> Labels:
    """Supply the indicator from the context or the options, when no heading names one."""
    options = source.job.options
    wanted = {texts: label for texts, label in labels.items() if label.is_clear}
    if not wanted and len(labels) == 1 and not next(iter(labels.values())).refusal:
        wanted = labels  # one column, under a heading of the user's own
    if not wanted:
        return labels
    is_strange = any(label.strange for label in wanted.values())
    kinds = {
        (x.ages, x.sex, x.group, x.part, key.remarks, key.multiple) for key, x in wanted.items()
    }
    if len(kinds) < len(wanted):
        raise Unnamed(
            "Its columns do not say which indicator each holds. Put that in their headings."
        )
    outside = next(
        ((c, where) for c, where in clues if c.coded or (c.topic and not c.strange)), None
    )
    may_be_meant = options.one_file or not (outside or is_strange)
    if EXPORT_NAME.search(source.stem) and not (outside or options.one_file):
        # AIDSinfo names each export after its indicator, and has many that hivjax cannot use.
        raise NothingUsable(f"Going by the file's name, it is {OTHER_INDICATOR}.")
    if options.indicator and may_be_meant and not (outside and outside[0].coded):
        inferred = read_label(source.job.option("indicator") or "")
        inferred = replace(inferred, relative=inferred.topic in RATES, names_hiv=True)
        source.note(f"read as {inferred.indicator}, as --indicator says.")
    elif outside and not is_strange:
        inferred, where = outside
        if inferred.refusal:
            raise NothingUsable(f"Going by {where}, it is of no use here: {inferred.refusal}.")
        if options.unit and options.one_file and inferred.indicator in RATES and not inferred.coded:
            inferred = replace(inferred, topic=inferred.indicator, power=None, relative=True)
        what = "an age group" if inferred.topic in codes.POPULATION_PARTS else inferred.indicator
        source.note(f"read as {what}, going by {where}.")
    elif is_strange and not options.one_file:
        return labels
    else:
        raise Unnamed(
            f"It does not say which indicator it holds{_hint(wanted)}. Give --indicator "
            f"({', '.join(INDICATORS)}), and --ages and --unit if it does not state those either."
        )
    return labels | {
        texts: replace(
            inferred,
            power=inferred.power if label.power is None else label.power,
            multiple=label.multiple or inferred.multiple,
            ages=label.ages or (inferred.ages if inferred.coded or inferred.is_subgroup else None),
            sex=label.sex or inferred.sex,
            group=label.group or inferred.group,
            part=label.part,
        )
        for texts, label in wanted.items()
    }


def _hint(labels: Labels) -> str:
    texts, label = next(iter(labels.items()))
    return f": {texts.name} is not a heading that hivjax knows" if label.strange else ""


def _relevant_clues(label: Label, clues: list[tuple[Label, str]]) -> list[Label]:
    """Return the context labels that refer to this series or to the whole table."""
    return [
        clue
        for clue, _ in clues
        if not clue.refusal
        and (not clue.is_subgroup or clue.topic)
        and (
            (clue.topic and (clue.topic == label.topic or clue.indicator == label.indicator))
            or (not clue.topic and not clue.strange)
        )
    ]


def _complete_label(
    label: Label, clues: list[tuple[Label, str]], name: str, source: Source
) -> Label:
    """Fill in from the context a unit or a scale that the label does not state."""
    if label.coded or not label.topic or not label.is_clear:
        return label
    options = source.job.options
    relevant = _relevant_clues(label, clues)
    for clue, where in clues:
        is_narrower = clue.is_subgroup and not (label.is_subgroup or label.ages or label.sex)
        if is_narrower and clue.topic == label.topic and clue.strange and "name" in where:
            return replace(label, refusal=f"{where} speaks of a subgroup. Say in the headings who")
        if clue not in relevant:
            continue
        before = label
        lacks_unit = (
            label.power is None and not label.counted and not (options.unit and options.one_file)
        )
        if lacks_unit and (clue.topic or label.indicator in RATES):
            label = replace(label, power=clue.power)
        if label.indicator not in RATES and not label.multiple:
            label = replace(label, multiple=clue.multiple)
        if label != before:
            source.note(f"took the unit of {{}} from {where}.", name)
        if clue.topic == "aids_deaths" and clue.names_hiv:
            label = replace(label, names_hiv=True)
    return label


def _reason_to_skip(label: Label, described: Description, source: Source) -> str | None:
    if label.refusal:
        return label.refusal
    if label.strange and label.topic:
        return "hivjax does not know all its words, so it may be another indicator"
    if label.strange or not label.topic:
        return OTHER_INDICATOR
    if label.power is not None and label.indicator not in RATES:
        return OTHER_INDICATOR
    if label.is_subgroup and not source.job.options.subgroups:
        return SUBGROUP
    declared = BY_NAME.get(label.topic)
    is_named = label.topic in map(str.lower, described.texts) or label.relative
    has_unit = label.power is not None or source.job.options.unit
    if declared and declared.error == "share" and not (has_unit or is_named):
        return 'it may be a number or a share; if it is in per cent, put "(%)" in its heading'
    is_bare = label.topic == "aids_deaths" and not label.names_hiv
    if is_bare and source.job.options.indicator != "aids_deaths":
        return 'it may count all causes; head it "AIDS deaths", or give --indicator aids_deaths'
    if is_bare:
        source.job.option("indicator")
    return None


def _resolve_unit(label: Label, table: Table, source: Source) -> int | None:
    """Return the power of ten that converts a rate to a fraction, or None if it is unknown."""
    options = source.job.options
    if label.power is not None:
        return label.power
    if options.unit and (options.one_file or not is_observation_table(table)):
        return UNITS[source.job.option("unit") or ""]
    return 0 if is_observation_table(table) else None


def _resolve_ages(
    label: Label,
    clues: list[tuple[Label, str]],
    table: Table,
    source: Source,
    name: str,
    at_clinics: bool,
) -> str:
    """Return the age group, from the label, the context, the options or the usual convention."""
    options = source.job.options
    if label.ages not in (None, ADULTS):
        return label.ages or ""
    context_ages = [clue.ages for clue in _relevant_clues(label, clues) if clue.ages]
    stated = next((ages for ages in context_ages if ages in AGES), None)
    adults = ADULTS in (label.ages, *context_ages)
    if stated == "all" and label.ages == ADULTS:
        stated = None
    if stated and not (options.ages and options.one_file):
        return stated
    if at_clinics and label.indicator == "prevalence":
        return "15-49"
    is_rate = label.indicator in ("prevalence", "incidence")
    if table.publisher in ("UNAIDS", "WHO") and (adults or name != "its values"):
        if adults:
            return "15-49" if is_rate else "15+"
        if label.indicator != "prevalence":
            return "all"
    if options.ages:
        source.note(f"read {{}} as ages {options.ages}, as --ages says.", name)
        return source.job.option("ages") or ""
    if (adults and not is_rate) or (label.indicator == "incidence" and not adults):
        raise InputError(
            f"The age group of {name} is not stated, and publishers differ on it. Give --ages "
            "15-49, 15+ or all, or put the ages in the heading."
        )
    ages = "15-49" if is_rate else "all"
    source.note(
        f"no age group is stated for {{}}: read as ages {ages}, the usual meaning. "
        "--ages, or ages in the heading, says otherwise.",
        name,
    )
    return ages
