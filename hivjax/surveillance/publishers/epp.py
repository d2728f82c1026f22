"""Household surveys as they are tabulated for the R packages epp and eppasm, in fractions."""

from dataclasses import replace

from hivjax.surveillance.context import Source
from hivjax.surveillance.layout.tables import Table


def adapt(table: Table, source: Source) -> Table | None:
    if not table.has("eppregion", "prev", "se", "year"):
        return None
    columns = {
        "Country": table.cells("country"),
        "Province": table.cells("eppregion"),
        "Year": table.cells("year"),
        "Age": [ages or "15-49" for ages in table.texts("agegr")],
        "Sex": table.cells("sex"),
        "HIV prevalence, fraction": table.cells("prev"),
        "Lower": table.cells("ci_l"),
        "Upper": table.cells("ci_u"),
        "SE": table.cells("se"),
        "Sample size": table.cells("n"),
        "Source": table.cells("surveyid"),
    }
    return replace(table.rewritten(columns), publisher="EPP")
