"""A file upload control. Files move to the workspace at once, since a reload would lose them."""

from pathlib import Path

import streamlit as st

from hivjax.app import show
from hivjax.app.workspace import Workspace


def files(
    work: Workspace, control: str, label: str, kind: str | None = None, about: str | None = None
) -> dict[str, Path]:
    """Draw an upload control, and return `{name: path}` of the files uploaded so far.

    It accepts any number of files or, if `kind` is given, one file with that extension.
    """
    emptied = st.session_state.get(f"{control}.emptied", 0)
    key = f"{control}.{emptied}"
    if kind:
        upload = st.file_uploader(label, kind, key=key, help=about)
        arrived = [upload] if upload else []
    else:
        arrived = st.file_uploader(label, accept_multiple_files=True, key=key, help=about)
    with show.messages():
        if arrived:
            st.session_state[f"{control}.emptied"] = emptied + 1
            work.add(control, [(f.name, f.getvalue()) for f in arrived], alone=bool(kind))
            st.rerun()
        for name in work.uploads.get(control, {}):
            with st.container(horizontal=True, vertical_alignment="center"):
                show.file(name)
                if st.button("Remove", type="tertiary", key=f"{control}.remove.{name}"):
                    work.remove(control, name)
                    st.rerun()
    return work.uploads.get(control, {})
