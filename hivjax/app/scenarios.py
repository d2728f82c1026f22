"""Scenarios: compare interventions on the latest fit."""

import math
from pathlib import Path

import pandas as pd
import streamlit as st

from hivjax.app import fitted, show, uploads
from hivjax.app.commands import Command, as_word
from hivjax.app.fitted import Fitted
from hivjax.app.session import kept
from hivjax.app.workspace import Workspace
from hivjax.policy.plans import RAMP, READY_MADE, TIMING, ready_made

FIRST = ("95-95-95", "prep", "condoms")
COSTS = {
    "none": "None",
    "typed": "Type them here",
    "file": "From a file",
    "us-example": "An example from the United States",
}
_TIMING_WORDS = ("start", "years to full strength", "years it lasts", "years to recover")


def view(work: Workspace) -> None:
    fitted.view(work, "scenario", "Compare", _draw_settings, _draw_guide)


def _draw_settings(work: Workspace, fit: Fitted) -> Command | None:
    regions, offered = fitted.regions("scenario", fit), ready_made(fit.model)
    first = [name for name in FIRST if name in offered]
    names = st.multiselect("Interventions", offered, first, key=kept(f"scenario.{fit.model.name}"))
    if len(names) > 1 and st.checkbox("Also all of these together", key=kept("scenario.together")):
        names = [*names, "+".join(names)]
    with st.expander("Add a scenario of your own"):
        custom = _own_scenario(fit)
        plans = uploads.files(work, "scenario.file", "Or a file of scenarios", "toml")
    present = fitted.present(fit)
    with st.expander("Years and draws"):
        ramp = fitted.amount("Years to full strength", "scenario.ramp", f"{RAMP:g}")
        years = fitted.years_and_draws("scenario", "All")
    costs, prices = _draw_costs(work, fit)
    if costs in plans:  # two files of one name
        costs, prices = f"costs/{costs}", {f"costs/{costs}": prices[costs]}
    if not (names := [*names, *custom, *plans]):
        show.quiet("Choose an intervention.")
        return None
    flags = {"region": regions, **years, "ramp": ramp, "costs": costs, "present": present}
    return fit.command("scenario", names, flags, plans | prices)


def _own_scenario(fit: Fitted) -> list[str]:
    """Draw an input for each lever. Return the user's scenario in a list, or [] if none is set."""
    terms = []
    for lever in fit.model.levers:
        limit = f"0 to {lever.upper:g}" if math.isfinite(lever.upper) else "0 or more"
        label = show.quantity(lever.meaning, limit, lever.name)
        amount = fitted.amount(label, f"scenario.own.{lever.name}", "Unchanged", 0.05)
        if amount is not None:
            terms.append(f"{lever.name}={as_word(amount)}")
    return ["+".join(terms)] if terms else []


def _draw_costs(work: Workspace, fit: Fitted) -> tuple[str, dict[str, Path]]:
    """Draw the cost controls. Return the value of `--costs`, and the file that it names."""
    source = st.selectbox("Costs", list(COSTS), 0, COSTS.__getitem__, kept("scenario.costs"))
    files = {}
    if source == "file":
        files = uploads.files(work, "scenario.prices", "Unit costs", "toml")
    elif source == "typed":
        with st.container(border=True):
            currency = fitted.currency()
            prices = {
                name: fitted.amount(
                    f"A year of `{name}` for one person",
                    f"price.{name}",
                    about=fitted.meaning(lever),
                )
                for name, lever in fit.for_sale.items()
            }
            worth = fitted.amount("What averting a DALY is worth", "scenario.worth", "Optional")
        if any(price is not None for price in prices.values()):
            tables = {"unit_costs": prices, "willingness_to_pay": {"daly": worth}}
            files = work.written("costs.toml", fitted.toml(currency, tables))
    elif source != "none":
        return source, {}
    return next(iter(files), ""), files


def _draw_guide(fit: Fitted) -> None:
    show.text("Each scenario is set against a baseline in which present services go on.")
    words = {lever.name: lever.meaning for lever in fit.model.levers}
    words |= dict(zip(TIMING, _TIMING_WORDS, strict=True))
    rows = [
        (name, "; ".join(f"{words[key]}: {value:g}" for key, value in READY_MADE[name].items()))
        for name in ready_made(fit.model)
    ]
    show.table(pd.DataFrame(rows, columns=["Intervention", "What it sets"]))
