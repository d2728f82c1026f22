"""Regions: from a name as someone wrote it to one stable identifier, and back.

A country is its ISO 3166 alpha-3 code. The world is `WORLD`, a publisher's group of countries has
the publisher's prefix (`WHO-AFR`, `UNAIDS-ESA`, `WB-SSF`), and a state of the USA in CDC's data is
its ISO 3166-2 code (`US-GA`). Any other name is its own identifier. Matching is never approximate.
"""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from functools import cache, lru_cache
from typing import NamedTuple

from hivjax.errors import InputError, unknown
from hivjax.lazy import IMPORT_LOCK
from hivjax.surveillance.places.names import COUNTRIES, GROUPS, WORLD_BANK_GROUPS
from hivjax.text import fold, tidy

_LANGUAGES = ("fr", "es", "pt", "de", "ru", "uk")
_FILLERS = frozenset({"the", "of", "and"})
_SHORT_FORMS = {"st": "saint", "rep": "republic", "dem": "democratic"}
# UNAIDS's regions need no suffix: no other publisher's table of HIV uses these names.
_DEFAULT_PUBLISHER = "UNAIDS"


class _Country(NamedTuple):
    code: str
    two_letters: str
    number: int
    names: tuple[str, ...]  # the usual one first


def identify(name: str, publisher: str | None = None) -> str | None:
    """Return the identifier for a region's name or alpha-3 code, or None if it is unknown.

    `publisher` settles names such as "Africa", which each publisher defines differently.
    """
    if name in _display_names():
        return name
    key = _name_key(name)
    if re.fullmatch("US-[A-Z]{2}", name.upper()):
        return name.upper()
    for owner in (publisher or "", _DEFAULT_PUBLISHER):
        if region := _groups_of(owner).get(key):
            return region
    if region := _names().get(key) or _codes().get(key):
        return region
    # Loading the other languages is slow, and no country's name has a digit.
    return None if re.search(r"\d", key) else _translations().get(key)


def identify_all(names: Iterable[str], publisher: str | None = None) -> dict[str, str]:
    """Map each name in a column to its identifier. An unknown name is its own identifier.

    The column gives context: "Est" among districts is not Estonia, nor is "NE" beside "NW" Niger.
    Such a name is marked as a district, so that it stays one in a table that is merged with others
    and read again.
    """
    written = {name: tidy(name) for name in names}
    certain = {text: identify(text, publisher) for text in written.values()}
    known = {text: found or _alpha_2().get(fold(text)) for text, found in certain.items()}
    mostly_countries = 3 * sum(map(bool, known.values())) >= 2 * len(known)
    has_other_codes = any(len(text) == 2 and not region for text, region in known.items())
    spelling: dict[str, str] = {}
    found = {}
    for name, text in written.items():
        region = known[text]
        is_word = text.istitle() and (not certain[text] or fold(text) in _codes())
        if region and not mostly_countries and (is_word or (has_other_codes and not certain[text])):
            region = f"{text} (district)"
        found[name] = region or spelling.setdefault(text.casefold(), text)
    return found


def known() -> list[str]:
    """Return the identifiers of all countries and groups of countries."""
    return list(_display_names())


def is_known(region: str) -> bool:
    """Whether this is the identifier of a country or of a group of them."""
    return region in _display_names()


def is_english_name(name: str) -> bool:
    return _name_key(name) in _names()


def resembles_known(name: str) -> bool:
    return bool(identify(name) or _alpha_2().get(fold(name)))


def country_numbered(code: int) -> str | None:
    """Return the country with this ISO 3166 numeric code, if any."""
    return next((country.code for country in _countries() if country.number == code), None)


@cache
def provinces() -> dict[str, dict[str, str]]:
    """Return ISO 3166-2 codes as {folded province name: {country's alpha-2 code: code}}."""
    with IMPORT_LOCK:
        import pycountry

    codes: dict[str, dict[str, str]] = {}
    for province in pycountry.subdivisions:
        codes.setdefault(fold(province.name), {})[province.country_code] = province.code
    return codes


def is_country(region: str) -> bool:
    return _codes().get(region.lower()) == region


def display_name(region: str) -> str:
    """Return the name to show for an identifier."""
    if region.startswith("US-"):
        with IMPORT_LOCK:
            import pycountry

        if state := pycountry.subdivisions.get(code=region):
            return f"{state.name} (United States)"
    return _display_names().get(region, region)


def find(name: str, available: Iterable[str]) -> str:
    """Return the region in `available` that `name` refers to, by code or name, in any case."""
    regions = list(dict.fromkeys(available))
    if name in regions:
        return name
    meant = identify(name) or _alpha_2().get(fold(name))
    for matches in (
        [region for region in regions if fold(region) == fold(name)],
        [region for region in regions if region == meant],
        [region for region in regions if _name_key(name) in _spellings(region)],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            options = " or ".join(f"{region} ({display_name(region)})" for region in matches)
            raise InputError(f"{name!r} may mean {options}. Give the one that you want.")
    if meant:
        raise InputError(
            f"The data have nothing for {display_name(meant)} ({meant}). 'hivjax data list' shows "
            "the regions that they have; give other files with --data."
        )
    names = {fold(shown): shown for shown in map(display_name, regions)}
    codes = [region for region in regions if len(name) <= 4 or "-" in name]
    if near := get_close_matches(fold(name), names, cutoff=0.8):
        raise unknown("region", name, [names[key] for key in near])
    absent = {fold(shown): shown for shown in _display_names().values()}
    if near := get_close_matches(fold(name), absent, n=1, cutoff=0.8):
        raise InputError(
            f"Unknown region {name!r}. If you mean {absent[near[0]]}, the data have nothing "
            "for it: give other files with --data."
        )
    raise unknown("region", name, [*names.values(), *codes])


@lru_cache(maxsize=65536)
def _name_key(name: str) -> str:
    """Return a key that ignores word order, so that "Korea, Rep." matches "Republic of Korea"."""
    words = re.findall(r"[^\W_]+", re.sub("['.`\u2019]", "", fold(name)))
    significant = sorted(_SHORT_FORMS.get(word, word) for word in words if word not in _FILLERS)
    return " ".join(significant) or fold(name)


def _strip_qualifier(shown: str) -> str:
    return re.sub(r" \([^()]*\)$", "", shown)


def _spellings(region: str) -> set[str]:
    shown = display_name(region)
    short = [region.partition("-")[2]] if shown != region and "-" in region else []
    return set(map(_name_key, [shown, _strip_qualifier(shown), *short]))


@cache
def _countries() -> list[_Country]:
    with IMPORT_LOCK:
        import pycountry

    countries = []
    for country in pycountry.countries:
        fields = dict(country)
        names = (fields.get(key) for key in ("common_name", "name", "official_name"))
        countries.append(
            _Country(
                country.alpha_3, country.alpha_2, int(country.numeric), tuple(filter(None, names))
            )
        )
    return countries


@cache
def _display_names() -> dict[str, str]:
    iso = {country.code: country.names[0] for country in _countries()}
    banks = {f"WB-{code}": f"{name} (World Bank)" for code, name in WORLD_BANK_GROUPS.items()}
    return iso | banks | {region: names[0] for region, names in (COUNTRIES | GROUPS).items()}


@cache
def _codes() -> dict[str, str]:
    return {code.lower(): code for code in _display_names() if len(code) == 3}


@cache
def _alpha_2() -> dict[str, str]:
    return {country.two_letters.lower(): country.code for country in _countries()}


def _iso_names() -> Iterable[tuple[str, str]]:
    return ((name, country.code) for country in _countries() for name in country.names)


@cache
def _names() -> dict[str, str]:
    pairs = list(_iso_names())
    pairs += [(name, region) for region, names in (COUNTRIES | GROUPS).items() for name in names]
    for region, shown in _display_names().items():
        if len(region) > 3:
            pairs += [(region, region), (shown, region)]
    for region, names in GROUPS.items():
        if region.startswith("UNAIDS-"):
            pairs += [(f"{name} (UNAIDS)", region) for name in names[1:]]
        if region.startswith("WHO-"):
            pairs += [
                (f"WHO {names[1]}", region),
                (f"WHO {_strip_qualifier(names[0])} Region", region),
            ]
    return {_name_key(name): region for name, region in pairs}


@cache
def _translations() -> dict[str, str]:
    """Map the key of each unambiguous country name in `_LANGUAGES` to its identifier."""
    with IMPORT_LOCK:
        import gettext

        import pycountry

    candidates: dict[str, set[str]] = {}
    for language in _LANGUAGES:
        words = gettext.translation("iso3166-1", pycountry.LOCALES_DIR, [language], fallback=True)
        for name, region in _iso_names():
            candidates.setdefault(_name_key(words.gettext(name)), set()).add(region)
    return {key: regions.pop() for key, regions in candidates.items() if len(regions) == 1}


@cache
def _groups_of(publisher: str) -> dict[str, str]:
    """Map the name keys of a publisher's groups of countries to their identifiers."""
    prefix = {"World Bank": "WB"}.get(publisher, publisher) + "-"
    groups = {
        region: shown for region, shown in _display_names().items() if region.startswith(prefix)
    }
    names = {_name_key(_strip_qualifier(shown)): region for region, shown in groups.items()}
    if publisher == _DEFAULT_PUBLISHER:
        return names
    return names | {_name_key(region.removeprefix(prefix)): region for region in groups}
