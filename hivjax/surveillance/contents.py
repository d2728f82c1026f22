"""Summaries of an observation table, for display."""

import pandas as pd

from hivjax.surveillance.indicators import INDICATORS, RATES
from hivjax.surveillance.regions import display_name
from hivjax.surveillance.table import AGES, is_stored_result


def by_region(frame: pd.DataFrame) -> pd.DataFrame:
    """Return one row per region, with the years of its HIV series and its indicators."""
    spans = frame.groupby(["region", "indicator"])["year"].agg(["min", "max"])
    region_spans: dict[str, dict[str, tuple[int, int]]] = {}
    for (region, indicator), first, last in spans.itertuples():
        region_spans.setdefault(region, {})[indicator] = first, last
    rows = []
    for region, series in region_spans.items():
        hiv_spans = [
            span for name, span in series.items() if name != "population"
        ] or series.values()
        years = [year for span in hiv_spans for year in span]
        names = ", ".join(name for name in INDICATORS if name in series)
        rows.append((region, display_name(region), _format_years(min(years), max(years)), names))
    return pd.DataFrame(rows, columns=["region", "name", "years", "indicators"])


def by_indicator(frame: pd.DataFrame) -> pd.DataFrame:
    """Return one row per indicator and age group, with its regions, years and value count."""
    ages = frame["ages"].where(frame["ages"].isin(AGES), "other")
    rows = [
        (
            name,
            ages,
            group["region"].nunique(),
            _format_years(*group["year"].agg(["min", "max"])),
            len(group),
        )
        for (name, ages), group in frame.groupby(["indicator", ages])
    ]
    rows.sort(key=lambda row: INDICATORS.index(row[0]))
    return pd.DataFrame(rows, columns=["indicator", "ages", "regions", "years", "values"])


def every_value(frame: pd.DataFrame) -> pd.DataFrame:
    """Return one row per observation, with the value formatted for display."""
    shown = frame[["indicator", "ages", *_informative_strata(frame)]].assign(
        year=frame["year"].astype(str), value=[printed(row) for _, row in frame.iterrows()]
    )
    if frame["sample_size"].notna().any():
        shown["sample"] = [_format_amount("", size).strip("?") for size in frame["sample_size"]]
    return shown.assign(site=frame["site"]) if "site" in frame else shown


def by_series(frame: pd.DataFrame) -> pd.DataFrame:
    """Summarise each series of one region. Its surveys form one series, as do its clinics."""
    kinds = pd.Series("estimates", index=frame.index).mask(frame["sample_size"].notna(), "surveys")
    if "site" in frame:
        kinds = kinds.mask(frame["site"] != "", "clinics")
    kinds = kinds.mask(is_stored_result(frame), "Spectrum's results")
    strata = _informative_strata(frame)
    rows = []
    for (indicator, ages, *stratum, kind), series in frame.groupby(
        ["indicator", "ages", *strata, kinds]
    ):
        last = series[series["year"] == series["year"].max()]
        latest = printed(last.iloc[0])
        if kind == "clinics":
            kind = f"clinics ({series['site'].nunique()})"
            low, high = (
                _format_amount(indicator, v) for v in (last["value"].min(), last["value"].max())
            )
            latest = f"{low} to {high}" if len(last) > 1 else latest
        rows.append(
            {
                "indicator": indicator,
                "ages": ages,
                **dict(zip(strata, stratum, strict=True)),
                "kind": kind,
                "years": _format_years(series["year"].min(), series["year"].max()),
                "values": len(series),
                "ceilings": int(series["censored"].sum()),
                "with bounds": int(series[["lower", "upper"]].notna().any(axis=1).sum()),
                "latest": latest,
            }
        )
    return pd.DataFrame(sorted(rows, key=lambda row: INDICATORS.index(row["indicator"])))


def printed(row: pd.Series) -> str:
    """Format a value and its bounds in the units that publishers use."""
    value, lower, upper = (
        _format_amount(row["indicator"], row[name]) for name in ("value", "lower", "upper")
    )
    unit = " per 1000" if row["indicator"] == "incidence" else ""
    bounds = f" ({lower} to {upper})" if lower != "?" or upper != "?" else ""
    return f"{'at most ' if row['censored'] else ''}{value}{unit}{bounds}"


def _informative_strata(frame: pd.DataFrame) -> list[str]:
    """Return those of the columns `sex` and `group` in which some row is for a subgroup."""
    everyone = {"sex": "both", "group": ""}
    return [name for name, cell in everyone.items() if (frame[name] != cell).any()]


def _format_amount(indicator: str, value: float) -> str:
    if pd.isna(value):
        return "?"
    if indicator not in RATES:
        return f"{value:,.0f}"
    return f"{1000 * value:.4g}" if indicator == "incidence" else f"{100 * value:.4g}%"


def _format_years(first: int, last: int) -> str:
    return f"{first}-{last}" if last > first else str(first)
