import pytest

import hivjax
from hivjax import Compartment, Flow, Model, Parameter


@pytest.fixture(scope="session")
def decay():
    """I falls as 100 exp(-rate t), and D collects it: quick to compile, with a closed form."""
    return Model(
        name="decay",
        compartments=[Compartment("I", "infected", infected=True), Compartment("D", "done")],
        parameters=[Parameter("rate", 0.3, "per year", "leaving"), Parameter("leak", 0.0, "", "")],
        flows=lambda y, p: [Flow("I", "D", p.rate * y.I), Flow("D", None, p.leak)],
        initial={"I": 100.0},
    )


@pytest.fixture(scope="session")
def rates():
    return hivjax.design({"rate": (0.1, 0.6)}, 40_000, seed=1)
