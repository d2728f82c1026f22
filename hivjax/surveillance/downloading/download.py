"""Current series from the World Bank's API, version 2."""

import hashlib
import json
import math
import os
from collections.abc import Callable, Iterable
from urllib.parse import urlsplit

import pandas as pd

from hivjax.errors import InputError, located
from hivjax.surveillance import cache
from hivjax.surveillance import regions as names
from hivjax.surveillance.context import Job, NothingUsable, Options, Source, some
from hivjax.surveillance.downloading.fetch import Refused, Service
from hivjax.surveillance.formats.detect import read_sheets
from hivjax.surveillance.formats.replies import world_bank_sheet
from hivjax.surveillance.parse import codes
from hivjax.surveillance.parse.labels import read_label
from hivjax.surveillance.read import assemble

BASE_URL = "https://api.worldbank.org/v2"
URL_VARIABLE = "HIVJAX_WORLD_BANK_URL"

_FOR_EVERYONE = [code for code in codes.WORLD_BANK if not read_label(code).is_subgroup]
# Series are withdrawn now and then. A fit can do without any but these.
_ESSENTIAL = ("SH.DYN.AIDS.ZS", "SP.POP.TOTL")
HIV_SERIES = (_ESSENTIAL[0], *(code for code in _FOR_EVERYONE if code not in _ESSENTIAL))
SERIES = (
    *HIV_SERIES,
    "SP.POP.TOTL",
    codes.CHILDREN,
    *codes.SEX_TOTALS.values(),
    *(code for shares in codes.BAND_SHARES.values() for code in shares),
)


def download_surveillance(
    regions: str | Iterable[str] = (),
    *,
    base_url: str | None = None,
    timeout: float = 60.0,
    refresh: bool = False,
    progress: Callable[[float, str], None] | None = None,
) -> pd.DataFrame:
    """The World Bank's HIV and population series, for these regions or all, as a table.

    `base_url` defaults to `$HIVJAX_WORLD_BANK_URL`, then to the World Bank's own address.
    `timeout` is in seconds, for one request. Series are cached for a day unless `refresh` is true.
    `progress` is called with the share done and the code of the series in hand.

    Example:
        >>> import hivjax
        >>> table = hivjax.download_surveillance(["Kenya", "Namibia"])
        >>> sorted(set(table.region))
        ['KEN', 'NAM']
    """
    wanted = identifiers(regions)
    return series_of(wanted, SERIES, service_at(base_url, timeout, refresh), progress)


def identifiers(regions: str | Iterable[str]) -> list[str]:
    return sorted(
        {_identify_region(name) for name in ([regions] if isinstance(regions, str) else regions)}
    )


def service_at(base_url: str | None, timeout: float, refresh: bool) -> Service:
    if not 0 < timeout < math.inf:
        raise InputError(f"The time-out must be a number of seconds above 0, not {timeout:g}.")
    return Service(_resolve_base_url(base_url), timeout, cache.folder(), refresh)


def series_of(
    wanted: list[str],
    series: tuple[str, ...],
    service: Service,
    progress: Callable[[float, str], None] | None,
) -> pd.DataFrame:
    """Download the series for the `wanted` regions, or for all, as an observation table."""
    countries = ";".join(region.removeprefix("WB-").replace("WORLD", "WLD") for region in wanted)
    job = Job(Options())
    batches, inputs = [], {}
    absent: dict[str, list[str]] = {}
    for done, code in enumerate(series):
        if progress:
            progress(done / len(series), code)
        source = Source(code, job)
        try:
            with located(code):
                page = service.series(countries or "all", code, job.notices)
                inputs[code] = hashlib.sha256(json.dumps(page).encode()).hexdigest()
                if not page[1]:
                    raise NothingUsable("It has no values.")
                batches += read_sheets([world_bank_sheet(*page)], source)
        except NothingUsable:
            absent.setdefault("The service has no values.", []).append(code)
        except Refused as error:
            if code in _ESSENTIAL:
                raise
            absent.setdefault(str(error).removeprefix(f"{code}: "), []).append(code)
        job.notices += [text[0].upper() + text[1:] for text in source.sentences()]
    job.notices += [f"Skipped {some(skipped)}. {reason}" for reason, skipped in absent.items()]
    if wanted:
        batches = [
            b._replace(rows=[row for row in b.rows if row.region in wanted]) for b in batches
        ]
    frame = assemble(batches, job)
    frame.attrs["inputs"] = inputs
    with_hiv = set(frame.loc[frame["indicator"] != "population", "region"])
    if lacking := [names.display_name(region) for region in wanted if region not in with_hiv]:
        frame.attrs["notices"].append(f"The World Bank has no HIV series for {some(lacking)}.")
    if progress:
        progress(1.0, "")
    return frame


def _identify_region(name: str) -> str:
    region = names.identify(name, "World Bank") or names.find(name, names.known())
    if not (names.is_country(region) or region == "WORLD" or region.startswith("WB-")):
        raise InputError(
            f"The World Bank has no series for {names.display_name(region)}. Name countries, the "
            "world, or one of its own groups, such as Sub-Saharan Africa."
        )
    return region


def _resolve_base_url(base_url: str | None) -> str:
    address = (os.environ.get(URL_VARIABLE) or BASE_URL if base_url is None else base_url).strip()
    try:
        parts = urlsplit(address)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or not address.isascii() or set(address) & set("?# "):
        raise InputError(f"The base address must be like {BASE_URL}, not {address!r}.")
    return address.rstrip("/")
