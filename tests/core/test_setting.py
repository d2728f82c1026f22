import numpy as np
import pytest

import hivjax
from hivjax import InputError, Step
from hivjax.core.setting import resolve

STAGED = hivjax.model("staged_art")


def test_params_override_the_preset_which_overrides_the_defaults():
    setting = resolve(hivjax.model("sinha_klahn"), {"xi": 0.5}, preset="africa")
    assert [setting.params[name] for name in ("xi", "gamma", "psi")] == [0.5, 0.64, 0.66]
    assert (setting.initial["L"], setting.initial["A"]) == (25.7, 0)


def test_one_number_fills_the_first_stage():
    assert resolve(STAGED, initial={"chronic": 5}).initial["chronic"].tolist() == [5, 0, 0]


def test_impossible_members_are_found_with_their_reasons():
    setting = resolve(STAGED, {"beta": [0.1, -1, 0.1], "art_coverage": Step(0, [1, 1, 2], 5)})
    assert setting.invalid_members() == {
        1: "beta must be at least 0, not -1",
        2: "art_coverage must be from 0 to 1, not 2",
    }


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"params": {"betta": 1}}, "Did you mean beta"),
        ({"params": {"beta": -1}}, "beta must be at least 0, not -1"),
        ({"params": {"beta": np.nan}}, "finite number"),
        ({"params": {"beta": "fast"}}, "must be a number"),
        ({"params": {"beta": Step(1, 2, np.inf)}}, "timing of beta"),
        ({"params": {"beta": [1, 2], "mu": [1, 2, 3]}}, "beta has 2; mu has 3"),
        ({"params": {"beta": np.ones((2, 2))}}, "too many dimensions"),
        ({"initial": {"S": -1}}, "number in S must be at least 0"),
        ({"initial": {"chronic": [1, 2]}}, "has 3 stages"),
        ({"preset": "Mars"}, "Unknown preset"),
    ],
)
def test_bad_settings(given, message):
    with pytest.raises(InputError, match=message):
        resolve(STAGED, **given).members()
