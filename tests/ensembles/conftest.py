import jax
import pytest

import hivjax
from hivjax import Compartment, Flow, Model, Parameter
from hivjax.ensembles import devices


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


@pytest.fixture
def pretend_gpu(monkeypatch):
    """The GPU's path, run by the CPU, with memory for 512 members of a small model."""
    monkeypatch.setattr(devices, "found", lambda kind: jax.devices("cpu"))
    monkeypatch.setattr(devices, "memory_bytes", lambda device: 2.5e6)
