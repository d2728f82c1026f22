"""What was read from the data, for the user to check before a fit."""

import os
from pathlib import Path

import pandas as pd
import streamlit as st

import hivjax
from hivjax.app import show
from hivjax.app.session import kept
from hivjax.calibration.checks.cautions import WORDS
from hivjax.errors import InputError
from hivjax.surveillance import contents
from hivjax.surveillance.regions import display_name
from hivjax.surveillance.table import AGES, INDICATORS

MAX_DETAILED = 4  # regions
MAX_NOTICES = 10
# The keywords of `read_surveillance`, with their choices where those are few.
_READING: dict[str, tuple[str, tuple[str, ...]]] = {
    "indicator": ("What it holds", tuple(INDICATORS)),
    "ages": ("Its age group", tuple(AGES)),
    "unit": ("The unit of its rates", ("percent", "fraction", "per-1000", "per-100000")),
    "region": ("The region that it is about", ()),
    "decimal": ("Its decimal mark", ("point", "comma")),
    "encoding": ("Its code page, such as cp1251", ()),
    "prefer": ("The file to trust where they disagree", ("first", "last")),
}


def reading_options() -> dict[str, str]:
    """Draw controls for the keywords of `read_surveillance`, and return those that are set."""
    values = {}
    with st.expander("If a file does not say"):
        for name, (text, choices) in _READING.items():
            label, key = f"{text} `--{name}`", kept(f"fit.{name}")  # messages name the flag
            if choices:
                values[name] = st.selectbox(
                    label, choices, None, key=key, placeholder="As the file says"
                )
            else:
                values[name] = st.text_input(label, key=key).strip()
    return {name: value for name, value in values.items() if value}


@st.cache_data(max_entries=8, show_spinner="Reading the data")
def read(paths: tuple[str, ...], how: dict[str, str], subgroups: bool) -> pd.DataFrame:
    """Return the observation table. Error messages omit the app's temporary folder."""
    try:
        return hivjax.read_surveillance(*paths, subgroups=subgroups, **how)
    except InputError as error:
        folder = f"{Path(min(paths, key=len)).parent}{os.sep}" if paths else ""
        raise InputError(str(error).replace(folder, "")) from None


def in_brief(table: pd.DataFrame) -> str:
    regions, notes = table.region.unique(), len(table.attrs["notices"])
    where = display_name(regions[0]) if len(regions) == 1 else f"{len(regions):,} regions"
    noted = (
        f", with {notes} note{'s' if notes > 1 else ''} under “What was understood”"
        if notes
        else ""
    )
    return f"Read {len(table):,} value{'s' if len(table) > 1 else ''} for {where}{noted}."


def details(table: pd.DataFrame, regions: list[str]) -> None:
    notices = table.attrs["notices"]
    for notice in notices[:MAX_NOTICES]:
        show.note(notice)
    if notices[MAX_NOTICES:]:
        show.table(pd.DataFrame({"Further notes": notices[MAX_NOTICES:]}))
    rows = table[table.region.isin(regions)] if regions else table
    if 0 < len(regions) <= MAX_DETAILED:
        for region in regions:
            st.text(display_name(region))
            show.table(_with_readable_labels(_series_summary(rows[rows.region == region])))
        if st.toggle("Show every value"):
            for region in regions:
                st.text(display_name(region))
                show.table(_with_readable_labels(contents.every_value(rows[rows.region == region])))
    else:
        show.table(contents.by_region(rows))
    show.table(pd.DataFrame({"source": rows.source.unique()}))


def _series_summary(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each series, with data before Spectrum's far more numerous results."""
    series = contents.by_series(rows)
    return series.sort_values("kind", key=lambda kind: kind.str.contains("Spectrum"), kind="stable")


def _with_readable_labels(frame: pd.DataFrame) -> pd.DataFrame:
    worded = frame.assign(indicator=[show.sentence(WORDS.get(i, i)) for i in frame.indicator])
    return worded.rename(columns={"ceilings": 'given as "at most"'})
