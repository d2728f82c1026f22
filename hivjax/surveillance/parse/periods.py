"""Aggregation of quarterly and monthly values to years."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from hivjax.surveillance.context import Source
from hivjax.surveillance.indicators import FLOWS
from hivjax.surveillance.layout.headings import Period
from hivjax.surveillance.table import Observation, SeriesKey, describe

Numbered = tuple[int, Observation]


def yearly(rows: Iterable[tuple[Numbered, Period | None]], source: Source) -> Iterator[Numbered]:
    """Yield yearly rows: flows are summed, tests are pooled, and others take the last period."""
    years: dict[tuple[SeriesKey, int], dict[Period, Numbered]] = defaultdict(dict)
    full_years = set()
    for (number, row), period in rows:
        if period is None:
            full_years.add((row.series, row.year))
            yield number, row
        elif (first := years[row.series, row.year].setdefault(period, (number, row)))[1] != row:
            yield from (first, (number, row))  # to be reported as the conflict that they are
    for key, parts in years.items():
        if key in full_years:
            source.note("a row without a quarter or a month was taken as that of the whole year.")
            continue
        number, last = parts[max(parts, key=lambda period: period.number / period.in_year)]
        all_rows = [row for _, row in parts.values()]
        kinds = {period.in_year for period in parts}
        added = last._replace(lower=None, upper=None, censored=any(r.censored for r in all_rows))
        is_pooled = last.sample_size is not None and len(parts) > 1
        if (last.indicator in FLOWS and kinds != {len(parts)}) or (is_pooled and len(kinds) > 1):
            source.skip(describe(last), "its quarters or months do not make up the year")
        elif last.indicator in FLOWS:
            source.note("quarters or months were added up to years.")
            yield number, added._replace(value=sum(row.value for row in all_rows))
        elif is_pooled:
            source.note("the tests of each year's quarters or months were pooled.")
            tested = sum(row.sample_size or 0 for row in all_rows)
            positive = sum(row.value * (row.sample_size or 0) for row in all_rows)
            yield (
                number,
                added._replace(value=float(f"{positive / tested:.6g}"), sample_size=tested),
            )
        else:
            if len(parts) > 1:
                source.note("each year has the {} of its last quarter or month.", last.indicator)
            yield number, last
