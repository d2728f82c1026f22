"""The layout and controls shared by the views that start from the latest fit."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import streamlit as st

import hivjax
from hivjax.app import runs, show
from hivjax.app.commands import Command, Options, as_word
from hivjax.app.jobs import Result
from hivjax.app.session import kept
from hivjax.app.workspace import Workspace
from hivjax.core.model import Lever, Model
from hivjax.surveillance.regions import display_name


@dataclass(frozen=True)
class Fitted:
    """The latest fit, with the facts about it that the views need."""

    result: Result
    model: Model
    regions: list[str]
    last_year: int

    def command(
        self, name: str, others: Iterable[str], flags: Options, files: Mapping[str, Path]
    ) -> Command:
        if self.result.command is None:
            return Command.of(name, [str(self.result.folder), *others], flags, files)
        return Command.of(name, ["fit", *others], flags, {"fit": self.result.folder, **files})

    @property
    def for_sale(self) -> dict[str, Lever]:
        """The levers that money can buy, by name."""
        return {lever.name: lever for lever in self.model.levers if lever.pool}


def view(
    work: Workspace,
    name: str,
    button: str,
    settings: Callable[[Workspace, Fitted], Command | None],
    guide: Callable[[Fitted], None],
) -> None:
    """Draw the view of the command `name`. `settings` draws its controls; `guide` explains them."""
    if "fit" not in work.results:
        waiting = "Its run is under way." if "fit" in work.jobs else "Make or open one under Fit."
        show.note(f"This starts from a fit. {waiting}")
        if "fit" in work.jobs:
            runs.status(work, "fit")
        return
    controls, results = show.columns()
    command = None
    with controls:
        with st.container(), show.messages():
            result = work.results["fit"]
            fit = Fitted(result, *_load_fit(result.folder, hash(result.report)))
            many = len(fit.regions) > 1
            where = f"{len(fit.regions)} regions" if many else display_name(fit.regions[0])
            show.quiet(f"On the fit to {where}, with data to {fit.last_year}")
            with results, st.expander("What this does", expanded=name not in work.results):
                guide(fit)
            command = settings(work, fit)
        runs.start_button(work, button, name, command)
    with results:
        runs.latest_result(work, name, command)


@st.cache_resource(max_entries=8, show_spinner="Opening the fit")
def _load_fit(folder: Path, version: int) -> tuple[Model, list[str], int]:
    """Return a saved fit's model, regions and last year of data.

    `version` is a cache key that distinguishes successive fits in the same folder.
    """
    fit = hivjax.load(folder)
    return fit._model.specification().model, fit.regions, max(map(fit.last_year, fit.regions))


def regions(view: str, fit: Fitted) -> list[str]:
    if len(fit.regions) == 1:
        return []
    key = kept(f"{view}.regions.{hash(tuple(fit.regions))}")
    return st.multiselect("Regions", fit.regions, None, display_name, key, placeholder="All")


def years_and_draws(view: str, usual_draws: str) -> Options:
    return {
        flag: st.number_input(label, 1, 10**6, None, key=kept(f"{view}.{flag}"), placeholder=usual)
        for flag, label, usual in (
            ("start", "First year", "The year after the data"),
            ("until", "Last year", "25 years after the first"),
            ("draws", "Draws of the fit", usual_draws),
        )
    }


def present(fit: Fitted) -> list[str]:
    """Draw inputs for today's coverage, and return them as LEVER=SHARE arguments.

    All views share these values, because they are facts about the region.
    """
    with st.expander("Give today's coverage"):
        levels = {
            lever.name: amount(
                f"Today's `{lever.name}` (0 to 1)",
                f"present.{lever.name}",
                "From the data, or assumed",
                0.05,
                meaning(lever),
            )
            for lever in fit.model.levers
            if lever.assumed or lever.efficacy is not None
        }
    return [f"{name}={as_word(level)}" for name, level in levels.items() if level is not None]


def amount(
    label: str, key: str, empty: str | None = None, step: float = 1.0, about: str | None = None
) -> float | None:
    """Draw an optional number input, and return its value. The command checks the range."""
    return st.number_input(
        label, value=None, step=step, format="%.15g", key=kept(key), placeholder=empty, help=about
    )


def meaning(lever: Lever) -> str:
    return show.plain(f"Its coverage is the {lever.meaning}.")


def currency() -> str:
    return st.text_input("Currency", "US$", key=kept("currency")).strip() or "currency units"


def toml(currency: str, tables: Mapping[str, Mapping[str, float | None]]) -> str:
    """Return the currency and tables as TOML text.

    Strings are quoted as JSON, which is also valid TOML for printable text.
    """
    printable = "".join(filter(str.isprintable, currency))
    lines = [f"currency = {json.dumps(printable, ensure_ascii=False)}"]
    for title, table in tables.items():
        lines += ["", f"[{json.dumps(title)}]"]
        lines += [f"{key} = {as_word(v)}" for key, v in table.items() if v is not None]
    return "\n".join(lines) + "\n"
