"""Line charts drawn in the browser by Vega-Lite, which follows a slider faster than images."""

from typing import Any

import pandas as pd
import streamlit as st

from hivjax.report.colours import BLUE, GREY


def curves(now: pd.DataFrame, before: pd.DataFrame, titles: dict[str, str]) -> None:
    """Draw a chart of `now` against `before` for each column in `titles`, three to a row."""
    for n, (name, title) in enumerate(titles.items()):
        if n % 3 == 0:
            row = st.columns(3)
        data = pd.DataFrame({"year": now["time"], "now": now[name], "before": before[name]})
        row[n % 3].vega_lite_chart(data, _vega_lite_spec(title), width="stretch", height=250)


def _vega_lite_spec(title: str) -> dict[str, Any]:
    ticks = "abs(datum.value) < 1000 ? format(datum.value, '.3~g') : format(datum.value, '.3~s')"

    def line(field: str, **look: Any) -> dict[str, Any]:
        axis = {"labelExpr": f"replace({ticks}, 'G', 'bn')", "tickCount": 5}
        return {
            "mark": {"type": "line", "tooltip": True, **look},
            "encoding": {
                "x": {"field": "year", "type": "quantitative", "axis": {"tickCount": 5}},
                "y": {"field": field, "type": "quantitative", "title": None, "axis": axis},
            },
        }

    return {
        "title": {"text": title, "fontSize": 14},
        "layer": [
            line("before", color=GREY, strokeDash=[5, 4], strokeWidth=1.5),
            line("now", color=BLUE, strokeWidth=2.5),
        ],
    }
