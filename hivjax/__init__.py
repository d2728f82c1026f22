"""HIV transmission models in JAX: fast ensembles, and posterior R0 from surveillance data.

Names load on first use, so that the command line starts without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hivjax import runtime
from hivjax.errors import InputError, SolveError

if TYPE_CHECKING:
    from hivjax.analysis.reproduction import reproduction_number
    from hivjax.calibration.driver import fit
    from hivjax.calibration.result import Fit
    from hivjax.core.curves import Logistic, Ramp, Step, Table
    from hivjax.core.flows import Flow, progression
    from hivjax.core.model import Compartment, Model, Parameter, Preset
    from hivjax.engine.ensemble import ensemble
    from hivjax.engine.simulate import simulate, solve
    from hivjax.models import model
    from hivjax.report.fit import write_fit
    from hivjax.surveillance.read import read_surveillance

__version__ = "0.1.0"
__all__ = [
    "Compartment",
    "Fit",
    "Flow",
    "InputError",
    "Logistic",
    "Model",
    "Parameter",
    "Preset",
    "Ramp",
    "SolveError",
    "Step",
    "Table",
    "ensemble",
    "fit",
    "model",
    "progression",
    "read_surveillance",
    "reproduction_number",
    "simulate",
    "solve",
    "write_fit",
]

_HOMES = {
    "analysis.reproduction": ("reproduction_number",),
    "analysis.bifurcation": ("bifurcation",),
    "analysis.elasticity": ("elasticities",),
    "analysis.equilibria": ("equilibria",),
    "analysis.overview": ("analyze",),
    "analysis.sensitivity": ("sensitivity",),
    "analysis.series": ("series",),
    "analysis.threshold": ("threshold",),
    "engine.designs": ("design",),
    "engine.streaming": ("stream",),
    "papers": ("reproduce",),
    "surveillance.download": ("download_surveillance",),
    "calibration.driver": ("fit",),
    "calibration.result": ("Fit",),
    "calibration.backtest": ("backtest",),
    "calibration.compare": ("compare",),
    "calibration.identify": ("identify",),
    "calibration.study_file": ("read_study",),
    "calibration.store": ("load",),
    "calibration.study": ("Sampler",),
    "policy.optimize": ("optimize",),
    "policy.scenario": ("scenario",),
    "core.curves": ("Logistic", "Ramp", "Step", "Table"),
    "core.flows": ("Flow", "progression"),
    "core.model": ("Compartment", "Lever", "Model", "Parameter", "Preset"),
    "engine.ensemble": ("ensemble",),
    "engine.simulate": ("simulate", "solve"),
    "models": ("model",),
    "report.fit": ("write_fit",),
    "surveillance.read": ("read_surveillance",),
}

runtime.configure()


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"hivjax.{home}"), name)
    raise AttributeError(f"module 'hivjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
