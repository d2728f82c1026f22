"""The start button, progress bars, report and downloads of the views that run long jobs."""

import time
from collections.abc import Callable

import streamlit as st

from hivjax.app import show
from hivjax.app.commands import Command
from hivjax.app.jobs import Job
from hivjax.app.workspace import Workspace

MAX_BARS = 8


def start_button(work: Workspace, text: str, name: str, command: Command | None) -> None:
    """Draw the button that starts `command`, which is None while the settings are incomplete."""
    disabled = command is None or name in work.jobs
    if st.button(text, type="primary", disabled=disabled, key=f"run {name}") and command:
        work.start(command)
        st.rerun()
    status(work, name)  # here, since the top of the page may be out of sight
    if command:
        show.command(command)


def status(work: Workspace, name: str) -> None:
    """Show the progress of the latest run, or its error message."""
    with st.container():
        if job := work.jobs.get(name):
            _draw_progress(job)
        elif name in work.problems:
            show.error(work.problems[name])


@st.fragment(run_every=1)
def _draw_progress(job: Job) -> None:
    if not job.running:
        st.rerun()
    with st.container(border=True):
        tasks = job.progress
        under_way = [(task, *state) for task, state in tasks.items() if state[0] < 1]
        seconds = time.monotonic() - job.started
        done = f" Finished: {len(tasks) - len(under_way)}." if len(tasks) > len(under_way) else ""
        st.text(f"Working, {seconds:.0f} s so far.{done} You can use the other views meanwhile.")
        for task, share, doing in under_way[:MAX_BARS]:
            show.quiet(f"{task}: {doing}")
            st.progress(max(share, 0.0))
        if not under_way:
            show.quiet("Preparing. A model's first run takes longest, because it is compiled.")
        if st.button("Stop", key=f"stop {job.command.name}"):
            job.stop()
            st.rerun()


def latest_result(work: Workspace, name: str, command: Command | None) -> None:
    if (result := work.results.get(name)) is None:
        return
    with st.container():
        if result.command is None:
            show.note(f"This is the fit saved in {result.folder}.")
        elif result.command != command:
            show.note("This result is from earlier settings or data.")
            show.command(result.command, "The command that made it")
    with st.container(horizontal=True):
        _download_button("Download the report", lambda: result.report, f"{name}.html", "text/html")
        with st.popover("Download a table"):
            for path in result.tables:
                _download_button(show.plain(path.name), path.read_bytes, path.name, "text/csv")
        if result.command:
            _download_button("Download all files", result.archive, f"{name}.zip", "application/zip")
    show.report(result.report)


def _download_button(label: str, content: Callable[[], str | bytes], name: str, kind: str) -> None:
    st.download_button(label, content, name, kind, on_click="ignore")
