"""Budget: split money among programmes on the latest fit, or find the least cost of a target."""

from pathlib import Path

import pandas as pd
import streamlit as st

from hivjax.app import fitted, show, uploads
from hivjax.app.commands import Command
from hivjax.app.fitted import Fitted
from hivjax.app.session import kept
from hivjax.app.workspace import Workspace

# For each flag of `hivjax optimize`: the goal's label, and the label of its number input.
GOALS = {
    "yearly-budget": ("The best use of a yearly budget", "Money for each year"),
    "budget": ("The best use of one sum over all the years", "Money for all the years"),
    "reduction": ("The least cost of averting a share", "Share to avert (0 to 1)"),
    "probability": ("The least cost of bringing Rc below 1", "Chance of success (0 to 1)"),
}
OBJECTIVES = {"infections": "New infections", "deaths": "Deaths from HIV", "dalys": "DALYs"}
# For each price key in a programme's TOML table: the option's label, and its input's label.
PRICES = {
    "unit_cost": ("Unit costs: the money is extra", "Cost of one person for a year"),
    "spending": ("Today's spending: the money is all", "Spending a year today, in a region"),
}


def view(work: Workspace) -> None:
    fitted.view(work, "optimize", "Optimise", _draw_settings, _draw_guide)


def _draw_settings(work: Workspace, fit: Fitted) -> Command | None:
    """Draw the controls, and return their command, or None while they are incomplete."""
    regions = fitted.regions("optimize", fit)
    source = st.radio(
        "Prices",
        [*PRICES, "file"],
        key=kept("optimize.prices"),
        format_func=lambda key: PRICES[key][0] if key in PRICES else "From a file of programmes",
    )
    if source == "file":
        files = uploads.files(work, "optimize.file", "Programmes", "toml")
    else:
        files = _draw_programme_form(work, fit, source)
    goal = st.selectbox("Find", list(GOALS), 0, lambda key: GOALS[key][0], kept("optimize.goal"))
    default_text = "As the file says" if source == "file" else None
    if (source, goal) == ("spending", "yearly-budget"):
        default_text = "The sum of today's spending"
    size = fitted.amount(GOALS[goal][1], f"optimize.{goal}", default_text)
    objective = None
    if goal != "probability":
        objective = st.selectbox(
            "To reduce",
            list(OBJECTIVES),
            None,
            OBJECTIVES.__getitem__,
            kept("optimize.objective"),
            placeholder="As the file says" if source == "file" else OBJECTIVES["infections"],
        )
    present = fitted.present(fit)
    with st.expander("Years and draws"):
        years = fitted.years_and_draws("optimize", "256")
    if not files:
        needed = "a file" if source == "file" else "programmes, each with its price and its limit"
        show.quiet(f"Still needed: {needed}.")
    elif size is None and not default_text:
        show.quiet(f"Still needed: {GOALS[goal][1].lower()}.")
    else:
        flags = {goal: size, "objective": objective, "region": regions, **years, "present": present}
        return fit.command("optimize", files, flags, files)
    return None


def _draw_programme_form(work: Workspace, fit: Fitted, price: str) -> dict[str, Path]:
    """Draw the programmes' form. Return `{name: path}` of its TOML file, or {} if incomplete.

    No price is suggested, because none is valid in every country.
    """
    names = st.multiselect("Programmes", list(fit.for_sale), key=kept(f"optimize.{fit.model.name}"))
    currency, tables = fitted.currency(), {}
    for name in names:
        with st.container(border=True):
            key = f"price.{name}" if price == "unit_cost" else f"optimize.spending.{name}"
            tables[name] = {
                price: fitted.amount(f"`{name}` {PRICES[price][1]}", key),
                "most": fitted.amount(
                    f"`{name}` Highest coverage in reach (0 to 1)",
                    f"optimize.most.{name}",
                    step=0.05,
                ),
            }
    if not tables or any(None in table.values() for table in tables.values()):
        return {}
    return work.written("programmes.toml", fitted.toml(currency, tables))


def _draw_guide(fit: Fitted) -> None:
    show.text(
        "Money is moved among programmes, periods and regions until it averts the most. With unit "
        "costs, it comes on top of present services. With today's spending, the whole of it is "
        "shared out again, but nobody loses ART. Each further person costs more, up to the highest "
        "coverage that you think a programme can reach."
    )
    rows = [(name, show.sentence(lever.meaning)) for name, lever in fit.for_sale.items()]
    show.table(pd.DataFrame(rows, columns=["Programme", "What its coverage means"]))
