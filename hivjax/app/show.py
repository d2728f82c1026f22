"""Display helpers. Text is sent as escaped HTML, since Streamlit reads most text as Markdown."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import TYPE_CHECKING

import streamlit as st

from hivjax.errors import InputError, SolveError

if TYPE_CHECKING:
    import pandas as pd
    from streamlit.delta_generator import DeltaGenerator

    from hivjax.app.commands import Command

_IN_A_FRAME = "body { margin: 0; padding: 0; max-width: none; }"
_STYLE = """<style>
[data-testid="stMainBlockContainer"] { padding: 1rem 2.5rem 4rem; max-width: 1500px; }
[data-testid="stHeader"] { background: none; pointer-events: none; }
[data-testid="stTab"] p { font-size: 1.1rem; font-weight: 600; }
[data-stale="true"] { opacity: 1 !important; }
[data-testid="stIFrame"] { min-height: max(32rem, 100vh - 17rem); border-top: 1px solid #e4e7eb; }
[data-testid="stImage"] img { max-height: 32rem; object-fit: contain; }
.hj-name { font-size: 1.9rem; line-height: 1; font-weight: 700; color: #0072b2;
  margin-right: .4em; }
.hj-quiet { color: #52606d; font-size: .9rem; }
.hj-note, .hj-error { padding: .5rem .8rem; border-left: 4px solid #e69f00; background: #fdf6e7; }
.hj-error { border-color: #d55e00; background: #fbe9de; white-space: pre-wrap; }
.hj-file { font-weight: 600; }
.hj-file, .hj-quiet, .hj-note, .hj-error { overflow-wrap: anywhere; }
/* A shadow shows at a side that has more: a white cover that scrolls with the table hides it. */
.hj-table { max-height: 30rem; overflow: auto; background:
  linear-gradient(270deg, #fff 50%, #fff0) 100% / 40px 100% no-repeat local,
  linear-gradient(0deg, #fff 50%, #fff0) 0 100% / 100% 40px no-repeat local,
  linear-gradient(270deg, #1f293340, #fff0) 100% / 14px 100% no-repeat,
  linear-gradient(0deg, #1f293340, #fff0) 0 100% / 100% 14px no-repeat; }
.hj-table th { position: sticky; top: 0; background: #fff; vertical-align: bottom; }
.hj-table td { vertical-align: top; }
.hj-table td:not(:last-child) { white-space: nowrap; }
.st-key-ranges [data-testid="stCheckbox"] * { white-space: normal; }
.hj-table table { border-collapse: collapse; font-size: .9rem; width: 100%; }
.hj-table :is(th, td) { text-align: left; padding: .25rem .9rem .25rem 0; }
.hj-table tr { border-bottom: 1px solid #e4e7eb; }
@media (max-width: 640px) {
  [data-testid="stMainBlockContainer"] { padding: .5rem 1rem 3rem; }
  [role="tablist"] { flex-wrap: wrap; gap: 0 .6rem !important; justify-content: space-between; }
  [data-testid="stTab"] p { font-size: .92rem; }
  .hj-table td:last-child { min-width: 10rem; }
  .st-key-ranges [data-testid="stColumn"]:not(:first-child) { min-width: 40%; }
  [data-testid="stIFrame"] { min-height: 80vh; }
}
</style>"""


def masthead(text: str) -> None:
    st.html(_STYLE)
    st.html(f'<span class="hj-name">hivjax</span><span class="hj-quiet">{escape(text)}</span>')


def columns() -> list["DeltaGenerator"]:
    """Return two columns, for a view's controls and its results. On a phone they are stacked."""
    return st.columns([1, 2.3], gap="large")


def text(words: str) -> None:
    st.html(f"<div>{escape(words)}</div>")


def file(name: str) -> None:
    st.html(f'<div class="hj-file">{escape(name)}</div>')


def quiet(text: str) -> None:
    st.html(f'<div class="hj-quiet">{escape(text)}</div>')


def note(text: str) -> None:
    st.html(f'<div class="hj-note">{escape(text)}</div>')


def error(text: str) -> None:
    st.html(f'<div class="hj-error" role="alert">{escape(text)}</div>')


@contextmanager
def messages() -> Iterator[None]:
    """Catch an `InputError` or `SolveError`, and show it in place of the rest of the block."""
    try:
        yield
    except (InputError, SolveError) as problem:
        error(str(problem))


def table(frame: "pd.DataFrame") -> None:
    titled = frame.rename(columns=sentence)
    st.html(f'<div class="hj-table">{titled.to_html(index=False, border=0, escape=True)}</div>')


def command(shown: "Command", title: str = "The same from the command line") -> None:
    quiet(title + (", in the folder that “Download all files” gives" if shown.files else ""))
    st.code(str(shown), language=None, wrap_lines=True)


def report(html: str) -> None:
    """Embed a report in a frame as tall as the window.

    Reports forbid scripts, so the frame cannot measure its content.
    """
    # Without the base, the report's links to its own sections would load the app again.
    inside = f'<base href="about:srcdoc"><style>{_IN_A_FRAME}</style></head>'
    st.iframe(html.replace("</head>", inside, 1), height="stretch", alt="The report")


def quantity(meaning: str, unit: str, name: str) -> str:
    """Return a control's label, which ends with the name that commands and messages use."""
    return f"{plain(sentence(meaning))} ({plain(unit)}) `{name}`"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def plain(text: str) -> str:
    """Return the text with Markdown escaped, since a control's label is always Markdown."""
    return re.sub(r"[\\`*_\[\]<>$~:]", r"\\\g<0>", text)
