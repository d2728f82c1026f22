"""The page. Streamlit runs this file from the top; a view's controls rerun only that view."""

import streamlit as st

from hivjax import __version__
from hivjax.app import show

st.set_page_config(page_title="hivjax", layout="wide")
show.masthead(
    f"HIV transmission models. Version {__version__} is a research tool, "
    "not a source of official estimates."
)

with st.spinner("Starting"):
    from hivjax.app import explore, fit, scenarios, sensitivity
    from hivjax.app.runs import workspace

work = workspace()
# Tabs keep every view's controls alive, so nothing is lost by looking at another.
tabs = st.tabs(["Explore", "Fit", "Sensitivity", "Scenarios"])
with tabs[1]:
    fit.view(work)
with tabs[2]:
    sensitivity.view(work)
with tabs[3]:
    scenarios.view(work)
with tabs[0]:  # last, so that the others can be used while its model compiles
    explore.view()
