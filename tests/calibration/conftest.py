from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hivjax

SIS = """
from hivjax import Compartment, Flow, Model, Parameter


def flows(y, p):
    return [
        Flow("S", "I", p.beta * y.S * y.I / y.total, infection=True),
        Flow("I", None, p.delta * y.I, hiv_death=True),
        Flow(None, "S", p.delta * y.I),
    ]


def build():
    return Model(
        name="logistic",
        compartments=[Compartment("S", "susceptible"), Compartment("I", "infected", infected=True)],
        parameters=[
            Parameter("beta", 0.3, "per year", "transmission"),
            Parameter("delta", 0.1, "per year", "death"),
        ],
        flows=flows,
        initial={"S": 999_000.0, "I": 1000.0},
    )
"""


@pytest.fixture(scope="session")
def logistic_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "logistic.py"
    path.write_text(SIS)
    return path


@pytest.fixture(scope="session")
def logistic(logistic_file):
    """A model whose prevalence has a closed form, and whose R0 is beta / delta."""
    return hivjax.model(logistic_file)


@pytest.fixture(scope="session")
def made_up():
    """Exact prevalence of the logistic model, as an observation table."""

    def table(region="Atlantis", beta=0.45, delta=0.1):
        years, ceiling = np.arange(21), 1 - delta / beta
        prevalence = ceiling / (1 + (ceiling / 0.001 - 1) * np.exp(-(beta - delta) * years))
        columns = {"region": region, "year": 1990 + years, "indicator": "prevalence"}
        return pd.DataFrame(columns | {"ages": "15-49", "value": prevalence})

    return table


@pytest.fixture(scope="session")
def sample_folder():
    return Path(__file__).parent.parent / "data" / "fit_v1"
