"""Reader of EPP's workset, the `.xml` member. Its serialised Java objects are read as data."""

import math
from collections.abc import Iterator
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from hivjax.errors import InputError
from hivjax.surveillance import limits
from hivjax.surveillance.context import quoted
from hivjax.surveillance.publishers.spectrum.evidence import CENSUS, Site, SubPopulation, Survey
from hivjax.surveillance.table import YEARS
from hivjax.text import tidy

_KINDS = (
    "low risk",
    "men who have sex with men",
    "male sex workers",
    "female sex workers",
    "clients of sex workers",
    "people who inject drugs",
    "prisoners",
    "transgender people",
    "antenatal",
)
_FIRST_YEAR_OF_TESTS = 1985
_DEFAULT_SURVEY_YEAR = 2009
_UNSET_ERROR, _DESIGN_EFFECT = 1.0, 2.0
_MAX_ENTRIES = 5000
_MAX_SETS = 1000

Fields = dict[str, Element]


def read_workset(raw: bytes) -> list[SubPopulation]:
    document = _Document(_parse_xml(raw))
    workset = next(document.objects("Workset"), {})
    is_concentrated = document.constant(workset.get("epidemicType")) == "CONCENTRATED"
    first_year = int(_number(workset.get("worksetStartYear"), 1970))
    sets = list(document.objects("ProjectionSet"))
    limits.check(len(sets), _MAX_SETS, "sub-populations")
    modes = {document.constant(fields.get("dataInputMode")) for fields in sets}
    return [
        _sub_population(document, fields, first_year, is_concentrated, "ANC" in modes)
        for fields in sets
    ]


def _parse_xml(raw: bytes) -> Element:
    """Parse the XML within size and depth limits, refusing document type declarations."""
    limits.check(raw.count(b"<") - raw.count(b"</"), limits.XML_ELEMENTS, "elements of XML")
    builder, parser, depth = TreeBuilder(), expat.ParserCreate(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > limits.NESTING:
            raise InputError(f"It is nested too deeply: the limit is {limits.NESTING} levels.")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def refuse(*_: object) -> None:
        raise InputError("It declares a document type or entities, which EPP never does.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.buffer_text = builder.data, True
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(raw, True)
    except (expat.ExpatError, LookupError) as error:
        raise InputError(f"It is damaged or cut short ({error}).") from None
    return builder.close()


class _Document:
    """Access to Java's serialised objects.

    Java writes each object once and then refers to it by id, and omits values that are 0 or false.
    """

    def __init__(self, root: Element) -> None:
        self.root = root
        self.by_id = {element.get("id"): element for element in root.iter() if element.get("id")}
        self.entries_read = 0

    def resolved(self, element: Element) -> Element:
        return self.by_id.get(element.get("idref"), element)

    def objects(self, kind: str) -> Iterator[Fields]:
        for element in self.root.iter("object"):
            if element.get("class", "").endswith(f".{kind}"):
                yield self.fields(element)

    def fields(self, element: Element) -> Fields:
        """Return an object's properties, and the public fields that are set through `getField`."""
        properties = {}
        for child in self.resolved(element).iterfind("void"):
            if (name := child.get("property")) and len(child):
                # A list that the object already had is filled where it stands.
                properties[name] = child if child[0].tag == "void" else self.resolved(child[0])
            elif child.get("method") == "getField" and len(values := child.findall("void/*")) > 1:
                properties[child.findtext("string", "")] = self.resolved(values[1])
        self._count(len(properties))
        return properties

    def constant(self, element: Element | None) -> str:
        return "" if element is None else element.findtext("string", "")

    def entries(self, array: Element | None) -> list[Element | None]:
        """Return the elements of an array or a list, with None for those that Java omitted."""
        if array is None:
            return []
        array = self.resolved(array)
        if not (length := array.get("length", "")).isdecimal():
            self._count(len(array))
            return [entry[0] if entry.tag == "void" and len(entry) else entry for entry in array]
        limits.check(int(length[:12]), _MAX_ENTRIES, "entries in an array")
        self._count(int(length) + len(array))
        by_index = {entry.get("index"): entry[0] for entry in array if len(entry)}
        return [by_index.get(str(index)) for index in range(int(length))]

    def numbers(self, array: Element | None) -> list[float]:
        return [_number(entry) for entry in self.entries(array)]

    def _count(self, entries: int) -> None:
        """Limit the total number of entries read, since one array may be referred to many times."""
        self.entries_read += entries
        limits.check(self.entries_read, limits.XML_ELEMENTS, "elements of XML")


def _number(element: Element | None, default: float = 0.0) -> float:
    if element is None:
        return default
    text = (element.text or "").strip()
    try:
        number = float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        raise InputError(f"{quoted(text)} is not a number.") from None
    return number if math.isfinite(number) else -1.0


def _name(element: Element | None) -> str:
    return "" if element is None else tidy(element.text or "")


def _fraction(percent: float) -> float:
    return float(f"{percent / 100:.15g}")


def _sub_population(
    document: _Document, fields: Fields, first_year: int, is_concentrated: bool, has_routine: bool
) -> SubPopulation:
    flags = document.numbers(fields.get("specSubPop"))
    sizes = enumerate(document.numbers(fields.get("pop15to49")), first_year)
    unread: list[str] = []
    part = SubPopulation(
        _name(fields.get("name")),
        is_concentrated,
        {year: people for year, people in sizes if year in YEARS},
        list(_sites(document, fields, has_routine, unread)),
        list(_surveys(document, fields, is_concentrated, unread)),
        tuple(kind for kind, flag in zip(_KINDS, flags, strict=False) if flag),
        _number(fields.get("percentageMale")) / 100,
        _number(fields.get("priorT0vr")) or None,
        unread=unread,
    )
    if _number(fields.get("turnedOver")):
        part.years_in_group = _number(fields.get("duration"))
        if "groupToAssignTo" in fields:
            part.leaves_for = _name(document.fields(fields["groupToAssignTo"]).get("name"))
    return part


def _sites(
    document: _Document, fields: Fields, has_routine: bool, unread: list[str]
) -> Iterator[Site]:
    def tests(
        values: Element | None, sizes: Element | None
    ) -> dict[int, tuple[float, float | None]]:
        tested = dict(enumerate(document.numbers(sizes)))
        by_year = {}
        for index, value in enumerate(document.numbers(values)):
            size = max(tested.get(index, 0.0), 0.0)  # -1 is a gap
            if value > 0 or (value == 0 and size):
                by_year[_FIRST_YEAR_OF_TESTS + index] = _fraction(value), size or None
        return by_year

    names = list(map(_name, document.entries(fields.get("siteNames"))))
    used = document.numbers(fields.get("siteSelected"))
    kinds = [("survData", "survSampleSizes", False), ("PMTCTData", "PMTCTSiteSampleSizes", True)]
    for values, sizes, is_routine in kinds[: 1 + has_routine]:
        tested = dict(enumerate(document.entries(fields.get(sizes))))
        for index, row in enumerate(document.entries(fields.get(values))):
            is_used, results = (
                index < len(used) and bool(used[index]),
                tests(row, tested.get(index)),
            )
            if index < len(names):
                yield Site(names[index], is_routine, is_used, results)
            elif results:
                unread.append(f"unnamed site {index + 1}")
    if names and "survData" not in fields:
        unread.append("the sites")
    if has_routine:
        census = tests(fields.get("censusPMTCTSurvData"), fields.get("censusPMTCTSampleSizes"))
        yield Site(CENSUS, True, True, census)


def _surveys(
    document: _Document, fields: Fields, is_concentrated: bool, unread: list[str]
) -> Iterator[Survey]:
    def standard_error(percent: float, stated: float, tested: float) -> float:
        """For a concentrated epidemic EPP asks for the number tested, and not for the error."""
        if is_concentrated and stated == _UNSET_ERROR and tested > 0 and percent < 100:
            stated = math.sqrt(_DESIGN_EFFECT * percent * (100 - percent) / tested)
        return _fraction(stated)

    if "surveyData" in fields:
        for entry in document.entries(fields["surveyData"]):
            if entry is None:
                continue
            record = document.fields(entry)
            for nested in ("aggregateData", "incidenceData"):  # newer versions of EPP nest values
                record |= document.fields(record[nested]) if nested in record else {}
            year = int(_number(record.get("year"), _DEFAULT_SURVEY_YEAR))
            if not (value := _number(record.get("surveyHIV"))) > 0:
                unread += [f"the survey of {year}"] if record else []
            else:
                stated, tested = (
                    _number(record.get("surveyStandardError")),
                    _number(record.get("n")),
                )
                error = standard_error(value, stated, tested)
                has_incidence = _number(record.get("usingIncidenceData"))
                rate_fields = ("incidence", "standardError") if has_incidence else ()
                rate = (_fraction(_number(record.get(name))) for name in rate_fields)
                yield Survey(
                    year, _fraction(value), error, bool(_number(record.get("used"), 1)), *rate
                )
        return
    names = ("surveyYears", "surveyHIV", "surveyStandardError", "surveyIsUsed")
    complete = min(len(document.entries(fields.get(name))) for name in names)
    for number, value in enumerate(document.numbers(fields.get("surveyHIV"))):
        if number >= complete and value > 0:
            unread.append(f"survey {number + 1}")
    columns = (document.numbers(fields.get(name)) for name in names)
    rates = [dict(enumerate(document.numbers(fields.get(n)))) for n in ("inputInc", "inputIncSE")]
    sizes = dict(enumerate(document.numbers(fields.get("surveySampleSize"))))
    for n, (year_number, value, error, is_used) in enumerate(zip(*columns, strict=False)):
        if value > 0:
            error = standard_error(value, error, sizes.get(n, 0))
            rate = (_fraction(column.get(n, 0.0)) for column in rates)
            yield Survey(int(year_number), _fraction(value), error, bool(is_used), *rate)
