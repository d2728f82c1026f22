"""A fit notices that its model has changed, though the model's own file has not."""

from dataclasses import replace

import numpy as np
import pytest

import hivjax


@pytest.fixture
def model_file(logistic_file, tmp_path):
    reading = 'CONTACTS = np.loadtxt(__file__ + ".txt")\n\n\ndef flows'
    text = logistic_file.read_text().replace("p.beta *", "CONTACTS * p.beta *")
    path = tmp_path / "model.py"
    path.write_text("import numpy as np\n" + text.replace("def flows", reading))
    path.with_suffix(".py.txt").write_text("1.0")
    return path


def test_a_data_file_is_edited_after_the_fit_was_saved(model_file, made_up, tmp_path):
    study = {"model": model_file, "method": "least-squares", "checkpoints": tmp_path / "kept"}
    fit = hivjax.fit(made_up(), **study)
    folder = hivjax.write_fit(fit, tmp_path / "fit")
    assert hivjax.load(folder).forecast(2015).fitted.year.max() == 2015

    model_file.with_suffix(".py.txt").write_text("1.5")
    with pytest.raises(hivjax.InputError, match="has changed since it was fitted"):
        hivjax.load(folder).forecast(2015)
    with pytest.warns(UserWarning, match="has changed since it was fitted"):
        hivjax.load(folder, model=str(model_file)).forecast(2015)
    before, after = (
        one.summary.set_index("quantity")["median"]["beta"]
        for one in (fit, hivjax.fit(made_up(), **study))
    )
    assert (before, after) == pytest.approx((0.45, 0.3), rel=2e-3)


def test_a_variable_is_edited_while_the_fit_is_in_memory(logistic, made_up):
    contacts = np.ones(200)
    model = replace(
        logistic, flows=lambda y, p: logistic.flows(y, p | {"beta": contacts[7] * p.beta})
    )
    fit = hivjax.fit(made_up(), model=model, method="least-squares")
    contacts[7] = 1.1
    with pytest.raises(hivjax.InputError, match="has changed since it was fitted"):
        fit.members("Atlantis")
    contacts[7] = 1.0
    assert fit.members("Atlantis").model is model
