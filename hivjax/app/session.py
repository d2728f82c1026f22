"""Ties a page to its workspace, so that a reload loses no setting, upload, run or result."""

import secrets

import streamlit as st

from hivjax.app.workspace import Workspace

_WORKSPACES: dict[str, Workspace] = {}
_KEPT = "kept controls"


def workspace() -> Workspace:
    """Return the workspace named by the token in the page's URL, creating one if necessary."""
    if (token := st.query_params.get("work", "")) not in _WORKSPACES:
        token = st.query_params["work"] = secrets.token_urlsafe(12)
        _WORKSPACES[token] = Workspace()
    return _WORKSPACES[token]


def resume() -> Workspace:
    """Save the controls' values, collect finished jobs, and return the workspace.

    Call this at the top of the page: a value typed just before switching view has no control left
    to save it.
    """
    work = workspace()
    for key in st.session_state.get(_KEPT, ()):
        if key in st.session_state:
            work.settings[key] = st.session_state[key]
    work.collect()
    return work


def kept(key: str) -> str:
    """Register a control's key so that its value persists, and return the key.

    Streamlit alone forgets a value once its control leaves the page.
    """
    settings = workspace().settings
    st.session_state.setdefault(_KEPT, set()).add(key)
    if key in st.session_state:
        settings[key] = st.session_state[key]
    elif key in settings:
        st.session_state[key] = settings[key]
    return key
