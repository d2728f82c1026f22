"""The controls that choose a model, its options and its presets."""

import inspect
from dataclasses import dataclass

import streamlit as st

from hivjax import models
from hivjax.app import show
from hivjax.app.commands import Options
from hivjax.app.session import kept
from hivjax.calibration.fit import fit
from hivjax.core.curves import Curve
from hivjax.core.model import Model, Parameter
from hivjax.core.setting import resolve
from hivjax.models.morey_leon import STRATEGIES

USUAL_MODEL = inspect.signature(fit).parameters["model"].default
_OPTIONS = {
    "m": "Stages of infection",
    "risk_groups": "Risk groups",
    "diagnosis": "Tell the diagnosed from the undiagnosed",
}


@dataclass(frozen=True)
class Choice:
    """The model that the user chose. `options` holds only those that differ from the default."""

    name: str
    options: dict[str, int]
    preset: str | None
    model: Model

    @property
    def flags(self) -> Options:
        return {"option": self.options, "preset": self.preset}

    @property
    def constants(self) -> dict[Parameter, float]:
        """The value of each parameter that is not a curve of time."""
        values = resolve(self.model, preset=self.preset).params
        return {
            p: float(values[p.name])
            for p in self.model.parameters
            if not isinstance(values[p.name], Curve)
        }


def choose_model(view: str, first: str, *, has_data: bool = False) -> Choice:
    """Draw the model controls, with the model `first` preselected, and return the choice.

    If `has_data`, a model that can infer its options from the data gets no option controls.
    """
    names = list(models.BUILT_IN)
    name = st.selectbox("Model", names, names.index(first), key=kept(f"{view}.model"))
    description, default_model, options = st.container(), models.model(name), {}
    presets = []
    if default_model.presets:
        presets = st.multiselect(
            "Preset",
            list(default_model.presets),
            key=kept(f"{view}.{name}.preset"),
            placeholder="None: the model's defaults",
            help="Of several, the later ones win.",
        )
    follows_data = has_data and default_model.calibration and default_model.calibration.options
    for option in inspect.signature(models.BUILT_IN[name]).parameters.values():
        if follows_data or not isinstance(option.default, int):
            continue
        value = _draw_option(
            option.name, option.default, kept(f"{view}.{name}.option.{option.name}")
        )
        if value != option.default:
            options[option.name] = value
    # A bad option leaves the last good ones in force, or the view's other controls would be lost.
    with show.messages():
        models.model(name, **options)
        st.session_state[f"{view}.{name}.options"] = options
    options = st.session_state.get(f"{view}.{name}.options", {})
    model = models.model(name, **options)
    with description:
        show.quiet(model.description)
    return Choice(name, options, "+".join(presets) or None, model)


def parameter_label(p: Parameter) -> str:
    return show.quantity(p.meaning, p.unit, p.name)


def _draw_option(name: str, default: int, key: str) -> int:
    if isinstance(default, bool):
        return st.checkbox(_OPTIONS.get(name, name), default, key)
    if name != "strategy":
        return st.number_input(_OPTIONS.get(name, name), value=default, step=1, key=key)
    return st.selectbox(
        "Treatment strategy",
        list(STRATEGIES),
        list(STRATEGIES).index(default),
        key=key,
        format_func=lambda n: "{}: start in weeks {} to {} of infection".format(n, *STRATEGIES[n]),
    )
