"""The UN's database of the Sustainable Development Goals."""

from dataclasses import replace

from hivjax.surveillance.context import Source
from hivjax.surveillance.layout.tables import Table
from hivjax.surveillance.places.rows import numbered_regions


def adapt(table: Table, source: Source) -> Table | None:
    if not table.has("SeriesCode", "GeoAreaName", "TimePeriod", "Value"):
        return None
    # Its download page puts each dimension's heading in brackets, which headings ignore.
    columns = {
        "hivjax region": numbered_regions(
            table.texts("GeoAreaCode"), table.texts("GeoAreaName"), "UN"
        ),
        "Year": table.cells("TimePeriod"),
        "Indicator": table.cells("SeriesDescription"),
        "Indicator code": table.cells("SeriesCode"),
        "Age": table.cells("Age"),
        "Sex": table.cells("Sex"),
        "Residence": [text.upper().replace("ALLAREA", "") for text in table.texts("Location")],
        "Unit": [text.upper().removesuffix("_POP") for text in table.texts("Units")],
        "Value": table.cells("Value"),
        "Lower": table.cells("LowerBound"),
        "Upper": table.cells("UpperBound"),
    }
    credit = "United Nations, SDG Indicators Database"
    return replace(table.rewritten(columns), publisher="UN", credit=credit)
