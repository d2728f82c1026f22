"""The World Bank's current series for a fit, with a saved copy for use offline."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import Path

import pandas as pd

from hivjax.errors import InputError
from hivjax.surveillance.context import some
from hivjax.surveillance.downloading import download
from hivjax.surveillance.population import population_by_age
from hivjax.surveillance.regions import display_name
from hivjax.surveillance.storage import replacing
from hivjax.surveillance.table import checked, is_stored_result

_TIMEOUT = 20.0  # seconds, for one request

Copy = tuple[date, pd.DataFrame]


def latest(
    regions: str | Iterable[str] = (), own: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """Return the current series for these regions, or for all, and the notes to show.

    Each region's series are saved together, with their date, and replace the whole earlier copy.
    The saved copy is used if the service returns nothing. A series that is in the user's table
    `own` is taken from there instead.
    """
    wanted = download.identifiers(regions)
    service = download.service_at(None, _TIMEOUT, refresh=True)
    folder = service.cache and service.cache / "latest"
    # The UN's population is embedded, so only the World Bank's groups need its own.
    needs_population = any(population_by_age(region).empty for region in wanted)
    series = download.SERIES if needs_population else download.HIV_SERIES
    copies: dict[str, Copy] = {}
    notes, problem = [], "The World Bank has no HIV series for it."
    try:
        fetched = download.series_of(wanted, series, replace(service, cache=None), None)
    except InputError as error:
        problem = str(error)
    else:
        today = date.today()
        notes = [f"Fetched the World Bank's current series on {today}.", *fetched.attrs["notices"]]
        fetched.attrs = {}
        for region, rows in fetched.groupby("region"):
            if (rows["indicator"] != "population").any():
                copies[region] = today, rows
        if not all([_save_copy(folder, region, copy) for region, copy in copies.items()]):  # noqa: C419
            notes.append("They could not be kept, so --latest will need a connection next time.")
    if not wanted and not copies and folder:
        wanted = sorted(file.stem for file in folder.glob("*.json"))
    saved = {region: _load_copy(folder, region) for region in wanted if region not in copies}
    lacking = [display_name(region) for region, copy in saved.items() if copy is None]
    if lacking or not (saved or copies):
        raise InputError(
            f"--latest got nothing for {some(lacking) or 'any region'}, and no copy is kept. "
            f"{problem} Run it again with a connection, give files of your own with --data, or "
            "leave out --latest to use the embedded data, which end in 2014."
        )
    old = {region: copy for region, copy in saved.items() if copy}
    if old:
        notes.append(f"Nothing new was fetched for {some(map(display_name, old))}. {problem}")
    for day in sorted({day for day, _ in old.values()}):
        names = some(display_name(region) for region, copy in old.items() if copy[0] == day)
        age = (date.today() - day).days
        unit = "day" if age == 1 else "days"
        notes.append(f"For {names}, the copy of {day} is used: {age} {unit} old.")
    frame = pd.concat([rows for _, rows in (copies | old).values()], ignore_index=True)
    inputs = {"World Bank": hashlib.sha256(frame.to_csv(index=False).encode()).hexdigest()}
    attrs = {}
    if own is not None:
        own = checked(own)
        frame, attrs = _merge_user_series(frame, own, notes), own.attrs
    frame = checked(frame)
    frame.attrs = attrs | {
        "notices": [*attrs.get("notices", []), *notes],
        "inputs": attrs.get("inputs", {}) | inputs,
    }
    return frame, notes


def _merge_user_series(
    fetched: pd.DataFrame, user_table: pd.DataFrame, notes: list[str]
) -> pd.DataFrame:
    """Add the user's series, replacing any that the World Bank also has.

    The two are never spliced, because they may come from different rounds of estimates.
    """
    keys = ["region", "indicator", "ages", "sex", "group"]
    estimates = user_table[user_table["sample_size"].isna() & ~is_stored_result(user_table)]
    shared = pd.MultiIndex.from_frame(fetched[keys]).isin(pd.MultiIndex.from_frame(estimates[keys]))
    names = dict.fromkeys(
        f"{display_name(region)} {indicator} ({ages})"
        for region, indicator, ages in fetched.loc[shared, keys[:3]].itertuples(index=False)
    )
    if names:
        notes.append(f"Your own data are used in place of the World Bank's for {some(names)}.")
    return pd.concat([user_table, fetched[~shared]], ignore_index=True)


def _save_copy(folder: Path | None, region: str, copy: Copy) -> bool:
    """Save a region's series, and return whether that succeeded."""
    day, rows = copy
    if folder:
        with suppress(OSError, InputError):
            with replacing(folder / f"{region}.json") as scratch:
                columns = rows.astype(object).where(rows.notna(), None).to_dict("list")
                scratch.write_text(json.dumps({"fetched": str(day), "table": columns}), "utf-8")
            return True
    return False


def _load_copy(folder: Path | None, region: str) -> Copy | None:
    if folder:
        with suppress(OSError, ValueError, KeyError, TypeError):  # ignore a damaged copy
            record = json.loads((folder / f"{region}.json").read_bytes())
            return date.fromisoformat(record["fetched"]), checked(pd.DataFrame(record["table"]))
    return None
