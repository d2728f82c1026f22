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
_PLAIN_NAMES_ARE = "UNAIDS"


class _Country(NamedTuple):
    code: str
    two_letters: str
    number: int
    names: tuple[str, ...]  # the usual one first


def identify(name: str, publisher: str | None = None) -> str | None:
    """The identifier of a known region's name or alpha-3 code. `publisher` says whose "Africa"."""
    if name in _shown():
        return name
    key = _key(name)
    if re.fullmatch("US-[A-Z]{2}", name.upper()):
        return name.upper()
    for whose in (publisher or "", _PLAIN_NAMES_ARE):
        if found := _groups_of(whose).get(key):
            return found
    if found := _names().get(key) or _codes().get(key):
        return found
    # Loading the other languages is slow, and no country's name has a digit.
    return None if re.search(r"\d", key) else _translations().get(key)


def identify_all(names: Iterable[str], publisher: str | None = None) -> dict[str, str]:
    """The identifiers for a column of names. One that is unknown is its own identifier.

    "Est" among districts is not Estonia, nor is "NE" beside "NW" Niger. Such a name is marked as a
    district, so that it stays one in a table that is merged with others and read again.
    """
    written = {name: tidy(name) for name in names}
    sure = {text: identify(text, publisher) for text in written.values()}
    known = {text: found or _alpha_2().get(fold(text)) for text, found in sure.items()}
    of_countries = 3 * sum(map(bool, known.values())) >= 2 * len(known)
    has_other_codes = any(len(text) == 2 and not region for text, region in known.items())
    spelling: dict[str, str] = {}
    found = {}
    for name, text in written.items():
        region = known[text]
        is_word = text.istitle() and (not sure[text] or fold(text) in _codes())
        if region and not of_countries and (is_word or (has_other_codes and not sure[text])):
            region = f"{text} (district)"
        found[name] = region or spelling.setdefault(text.casefold(), text)
    return found


def known() -> list[str]:
    """The identifiers of all countries and groups of countries."""
    return list(_shown())


def is_known(region: str) -> bool:
    """Whether this is the identifier of a country or of a group of them."""
    return region in _shown()


def is_english_name(name: str) -> bool:
    return _key(name) in _names()


def resembles_known(name: str) -> bool:
    return bool(identify(name) or _alpha_2().get(fold(name)))


def country_numbered(code: int) -> str | None:
    """The country with this ISO 3166 numeric code."""
    return next((country.code for country in _countries() if country.number == code), None)


@cache
def provinces() -> dict[str, dict[str, str]]:
    """By its folded name, the ISO 3166-2 code of each province, in each country that has one."""
    with IMPORT_LOCK:
        import pycountry

    found: dict[str, dict[str, str]] = {}
    for province in pycountry.subdivisions:
        found.setdefault(fold(province.name), {})[province.country_code] = province.code
    return found


def is_country(region: str) -> bool:
    return _codes().get(region.lower()) == region


def display_name(region: str) -> str:
    """The name to show for an identifier."""
    if region.startswith("US-"):
        with IMPORT_LOCK:
            import pycountry

        if state := pycountry.subdivisions.get(code=region):
            return f"{state.name} (United States)"
    return _shown().get(region, region)


def find(name: str, available: Iterable[str]) -> str:
    """The one of `available` that `name` means: a code or a name, in any letter case."""
    regions = list(dict.fromkeys(available))
    if name in regions:
        return name
    meant = identify(name) or _alpha_2().get(fold(name))
    for matches in (
        [region for region in regions if fold(region) == fold(name)],
        [region for region in regions if region == meant],
        [region for region in regions if _key(name) in _spellings(region)],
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
    absent = {fold(shown): shown for shown in _shown().values()}
    if near := get_close_matches(fold(name), absent, n=1, cutoff=0.8):
        raise InputError(
            f"Unknown region {name!r}. If you mean {absent[near[0]]}, the data have nothing "
            "for it: give other files with --data."
        )
    raise unknown("region", name, [*names.values(), *codes])


@lru_cache(maxsize=65536)
def _key(name: str) -> str:
    """The words of a name in any order, so that "Korea, Rep." is "Republic of Korea"."""
    words = re.findall(r"[^\W_]+", re.sub("['.`\u2019]", "", fold(name)))
    kept = sorted(_SHORT_FORMS.get(word, word) for word in words if word not in _FILLERS)
    return " ".join(kept) or fold(name)


def _plain(shown: str) -> str:
    return re.sub(r" \([^()]*\)$", "", shown)


def _spellings(region: str) -> set[str]:
    shown = display_name(region)
    short = [region.partition("-")[2]] if shown != region and "-" in region else []
    return set(map(_key, [shown, _plain(shown), *short]))


@cache
def _countries() -> list[_Country]:
    with IMPORT_LOCK:
        import pycountry

    found = []
    for country in pycountry.countries:
        fields = dict(country)
        names = (fields.get(key) for key in ("common_name", "name", "official_name"))
        found.append(
            _Country(
                country.alpha_3, country.alpha_2, int(country.numeric), tuple(filter(None, names))
            )
        )
    return found


@cache
def _shown() -> dict[str, str]:
    iso = {country.code: country.names[0] for country in _countries()}
    banks = {f"WB-{code}": f"{name} (World Bank)" for code, name in WORLD_BANK_GROUPS.items()}
    return iso | banks | {region: names[0] for region, names in (COUNTRIES | GROUPS).items()}


@cache
def _codes() -> dict[str, str]:
    return {code.lower(): code for code in _shown() if len(code) == 3}


@cache
def _alpha_2() -> dict[str, str]:
    return {country.two_letters.lower(): country.code for country in _countries()}


def _iso_names() -> Iterable[tuple[str, str]]:
    return ((name, country.code) for country in _countries() for name in country.names)


@cache
def _names() -> dict[str, str]:
    pairs = list(_iso_names())
    pairs += [(name, region) for region, names in (COUNTRIES | GROUPS).items() for name in names]
    for region, shown in _shown().items():
        if len(region) > 3:
            pairs += [(region, region), (shown, region)]
    for region, names in GROUPS.items():
        if region.startswith("UNAIDS-"):
            pairs += [(f"{name} (UNAIDS)", region) for name in names[1:]]
        if region.startswith("WHO-"):
            pairs += [(f"WHO {names[1]}", region), (f"WHO {_plain(names[0])} Region", region)]
    return {_key(name): region for name, region in pairs}


@cache
def _translations() -> dict[str, str]:
    with IMPORT_LOCK:
        import gettext

        import pycountry

    found: dict[str, set[str]] = {}
    for language in _LANGUAGES:
        words = gettext.translation("iso3166-1", pycountry.LOCALES_DIR, [language], fallback=True)
        for name, region in _iso_names():
            found.setdefault(_key(words.gettext(name)), set()).add(region)
    return {key: regions.pop() for key, regions in found.items() if len(regions) == 1}


@cache
def _groups_of(publisher: str) -> dict[str, str]:
    prefix = {"World Bank": "WB"}.get(publisher, publisher) + "-"
    groups = {region: shown for region, shown in _shown().items() if region.startswith(prefix)}
    names = {_key(_plain(shown)): region for region, shown in groups.items()}
    if publisher == _PLAIN_NAMES_ARE:
        return names
    return names | {_key(region.removeprefix(prefix)): region for region in groups}
