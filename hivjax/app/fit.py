"""The Fit view: choose data, regions and a model, check how the data were read, and fit."""

from pathlib import Path

import pandas as pd
import streamlit as st

import hivjax
from hivjax.app import runs, show, understood, uploads
from hivjax.app.choice import USUAL_MODEL, Choice, choose_model
from hivjax.app.commands import Command, Options
from hivjax.app.jobs import Result
from hivjax.app.server import is_loopback
from hivjax.app.session import kept
from hivjax.app.workspace import Workspace
from hivjax.calibration.observations.series import EVIDENCE
from hivjax.calibration.observations.subgroups import dimensions
from hivjax.calibration.set_up import usual_sampler
from hivjax.errors import InputError
from hivjax.report.fit import fit_page
from hivjax.surveillance import embedded
from hivjax.surveillance.regions import display_name
from hivjax.surveillance.table import is_stored_result

FIRST_REGION = "ZAF"
METHODS = {
    "nuts": "Full: Bayesian, with intervals to quote",
    "least-squares": "Quick: least squares, with rough intervals",
}
_FOR_SPECTRUM = "To use a Spectrum file's sexes, ages and groups, choose the model national."


def view(work: Workspace) -> None:
    controls, results = show.columns()
    details, command = results.container(), None
    with controls:
        files = uploads.files(
            work,
            "fit.data",
            "Your own data, in place of the built-in data",
            about="Your own table, a Spectrum file, or files as UNAIDS, WHO, the World Bank and "
            "others publish them. For a folder, give it as a zip file.",
        )
        regions: list[str] = []
        verdict, everywhere = st.container(), False
        with st.container():
            reading_options = understood.reading_options() if files else {}
        place, choice = st.container(), choose_model("fit", USUAL_MODEL, has_data=True)
        with verdict, show.messages():
            table = understood.read(
                tuple(map(str, files.values())), reading_options, bool(dimensions(choice.model))
            )
            show.quiet(understood.in_brief(table) if files else f"In use: {embedded.SOURCE}.")
            if is_stored_result(table).any() and not dimensions(choice.model):
                show.note(_FOR_SPECTRUM)
            with place:
                regions, everywhere = _regions(work, table, own=bool(files))
            with details, st.expander("What was understood", expanded=_is_new(work, files)):
                understood.details(table, regions)
        flags = {
            "all": everywhere,
            "data": list(files),
            **reading_options,
            **_draw_settings(choice, len(regions)),
        }
        if regions:
            command = Command.of("fit", [] if everywhere else regions, flags, files)
        runs.start_button(work, "Run the fit", "fit", command)
        # Remote visitors must not be able to open this computer's folders.
        if is_loopback(st.get_option("server.address") or ""):
            _open_saved(work)
    with results:
        runs.latest_result(work, "fit", command)


def _is_new(work: Workspace, files: dict[str, Path]) -> bool:
    """Return whether these files differ from those of the latest fit, or there is no fit yet."""
    result = work.results.get("fit")
    return result is None or files != (result.command.files if result.command else {})


def _regions(work: Workspace, table: pd.DataFrame, own: bool) -> tuple[list[str], bool]:
    """Draw the region controls. Return the chosen regions, and whether that is all of them."""
    known = sorted(table.region[table.indicator.isin(EVIDENCE)].unique(), key=display_name)
    if not known:
        raise InputError(f"There is no region to fit. One needs values of: {', '.join(EVIDENCE)}.")
    key = f"fit.regions.{hash(tuple(known))}"
    # The choice carries over to other data that have the same regions.
    first = [region for region in work.regions or [FIRST_REGION] if region in known]
    if own and not first and len(known) <= understood.MAX_DETAILED:
        first = known
    place = st.container()
    all_selected = len(known) > 1 and st.checkbox(
        f"All {len(known)} regions", key=kept(f"{key}.all")
    )
    chosen = place.multiselect(
        "Regions", known, first, display_name, kept(key), disabled=all_selected
    )
    work.regions = chosen or work.regions
    return (known, True) if all_selected else (chosen, len(chosen) == len(known))


def _draw_settings(choice: Choice, regions: int) -> Options:
    usual = usual_sampler(choice.model)
    method = st.radio("Method", list(METHODS), 0, METHODS.__getitem__, kept("fit.method"))
    flags = {"model": choice.name != USUAL_MODEL and choice.name, **choice.flags, "method": method}
    with st.expander("More settings"):
        if regions > 1:
            flags["pool"] = st.checkbox("Fit the regions jointly", key=kept("fit.pool"))
        flags["seed"] = st.number_input("Random seed", 0, 2**32 - 1, key=kept("fit.seed")) or None
        for name, text in (("warmup", "Warm-up steps"), ("draws", "Draws")):
            if method == "nuts":
                flags[name] = st.number_input(
                    f"{text} of each chain `--{name}`",
                    1,
                    10**6,
                    None,
                    100,
                    key=kept(f"fit.{name}"),
                    placeholder=str(getattr(usual, name)),
                )
    return flags


def _open_saved(work: Workspace) -> None:
    with st.expander("Open a saved fit"), st.form("fit.open", border=False):
        text = st.text_input("Its folder on this computer").strip().strip("\"'")
        if st.form_submit_button("Open"):
            with show.messages(), st.spinner("Opening"):
                work.results["fit"] = saved_fit(text)
                work.problems.pop("fit", None)
                st.rerun()


def saved_fit(text: str) -> Result:
    """Open the fit in the folder that the user typed, and return it as a `Result`.

    The report is regenerated, because an HTML file found in a folder cannot be trusted.
    """
    try:
        path = Path(text).expanduser().resolve()
        folder = path.parent if path.is_file() else path
    except (OSError, RuntimeError, ValueError):
        raise InputError(f"{text} is not the name of a folder.") from None
    return Result(folder, fit_page(hivjax.load(folder)).html())
