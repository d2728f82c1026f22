"""The Forecast view: project the latest fit to a later year."""

import streamlit as st

from hivjax.app import fitted, show
from hivjax.app.commands import Command
from hivjax.app.fitted import Fitted
from hivjax.app.session import kept
from hivjax.app.workspace import Workspace

YEARS_AHEAD = 10


def view(work: Workspace) -> None:
    fitted.view(work, "forecast", "Run the forecast", _draw_settings, _draw_guide)


def _draw_settings(work: Workspace, fit: Fitted) -> Command:
    until = st.number_input(
        "Forecast to the year",
        value=fit.last_year + YEARS_AHEAD,
        key=kept(f"forecast.until.{fit.last_year}"),
    )
    return fit.command("forecast", [], {"until": until}, {})


def _draw_guide(fit: Fitted) -> None:
    show.text(
        "A forecast runs the fit on, with present services unchanged, and gives each series with "
        "its 95% interval. To change the services, see Scenarios."
    )
