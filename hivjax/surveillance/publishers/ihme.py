"""Global Burden of Disease results. Only counts are read: its "Percent" is not in per cent."""

from dataclasses import replace

from hivjax.surveillance import regions
from hivjax.surveillance.context import Source
from hivjax.surveillance.layout.headings import code_of
from hivjax.surveillance.layout.tables import Table
from hivjax.text import fold

_LAST_COUNTRY = 522  # the locations with higher numbers are parts of countries


def adapt(table: Table, source: Source) -> Table | None:
    if not table.has("val", "upper", "lower") or table.column("metric", "metric_name") is None:
        return None
    keep = [fold(metric) == "number" for metric in table.texts("metric", "metric_name")]
    if not all(keep):
        source.skip("rows of rates and percentages", "only IHME's metric 'Number' is read")
    columns = {
        heading: table.cells(name, f"{name}_name")
        for heading, name in {
            "Location": "location",
            "Year": "year",
            "Measure": "measure",
            "Cause": "cause",
            "Metric": "metric",
            "Sex": "sex",
            "Age": "age",
            "Value": "val",
            "Lower": "lower",
            "Upper": "upper",
        }.items()
    }
    places = list(
        zip(table.texts("location", "location_name"), table.texts("location_id"), strict=True)
    )
    names = {place: _place(*place) for place in set(places)}
    columns["Location"] = [names[place] for place in places]
    credit = "IHME, Global Burden of Disease"
    return replace(table.rewritten(columns, keep), publisher="IHME", credit=credit)


def _place(name: str, number: str) -> str:
    is_part = (code_of(number) or 0) > _LAST_COUNTRY
    return (
        f"{name} (state)" if is_part and regions.is_country(regions.identify(name) or "") else name
    )
