"""HIV transmission models in JAX: fast ensembles, and posterior R0 from surveillance data.

The names in `__all__` are the public interface; every submodule is internal. They load on first
use, so that the command line starts without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hivjax import lazy, runtime
from hivjax._xla import options as _options
from hivjax._xla import plain as _plain
from hivjax.errors import InputError, SolveError

if TYPE_CHECKING:
    from hivjax.analysis.bifurcation import bifurcation
    from hivjax.analysis.elasticity import elasticities
    from hivjax.analysis.equilibria import equilibria
    from hivjax.analysis.overview import analyze
    from hivjax.analysis.reproduction import reproduction_number
    from hivjax.analysis.sensitivity import sensitivity
    from hivjax.analysis.series import series
    from hivjax.analysis.threshold import threshold
    from hivjax.calibration.checks.backtest import backtest
    from hivjax.calibration.checks.compare import compare
    from hivjax.calibration.checks.identify import identify
    from hivjax.calibration.fit import fit
    from hivjax.calibration.problem import problem
    from hivjax.calibration.results.fit import Fit
    from hivjax.calibration.results.store import load
    from hivjax.calibration.study_file import read_study
    from hivjax.core.calibration import Calibration
    from hivjax.core.curves import Logistic, Ramp, Step, Table
    from hivjax.core.flows import Flow, progression
    from hivjax.core.model import Compartment, Lever, Model, Parameter, Preset
    from hivjax.core.strata import Strata
    from hivjax.core.stratify import stratify
    from hivjax.ensembles.designs import design
    from hivjax.ensembles.ensemble import ensemble
    from hivjax.ensembles.simulate import simulate, solve
    from hivjax.ensembles.streaming import stream
    from hivjax.inference.settings import Sampler
    from hivjax.models import model
    from hivjax.papers import reproduce
    from hivjax.policy.optimize import optimize
    from hivjax.policy.scenario import scenario
    from hivjax.report.fit import write_fit
    from hivjax.surveillance.downloading.download import download_surveillance
    from hivjax.surveillance.read import read_surveillance

__version__ = "0.3.0"
__all__ = [
    "Calibration",
    "Compartment",
    "Fit",
    "Flow",
    "InputError",
    "Lever",
    "Logistic",
    "Model",
    "Parameter",
    "Preset",
    "Ramp",
    "Sampler",
    "SolveError",
    "Step",
    "Strata",
    "Table",
    "analyze",
    "backtest",
    "bifurcation",
    "compare",
    "design",
    "download_surveillance",
    "elasticities",
    "ensemble",
    "equilibria",
    "fit",
    "identify",
    "load",
    "model",
    "optimize",
    "problem",
    "progression",
    "read_study",
    "read_surveillance",
    "reproduce",
    "reproduction_number",
    "scenario",
    "sensitivity",
    "series",
    "simulate",
    "solve",
    "stratify",
    "stream",
    "threshold",
    "write_fit",
]

_HOMES = {
    "analysis.bifurcation": ("bifurcation",),
    "analysis.elasticity": ("elasticities",),
    "analysis.equilibria": ("equilibria",),
    "analysis.overview": ("analyze",),
    "analysis.reproduction": ("reproduction_number",),
    "analysis.sensitivity": ("sensitivity",),
    "analysis.series": ("series",),
    "analysis.threshold": ("threshold",),
    "calibration.checks.backtest": ("backtest",),
    "calibration.checks.compare": ("compare",),
    "calibration.fit": ("fit",),
    "calibration.checks.identify": ("identify",),
    "calibration.results.fit": ("Fit",),
    "calibration.results.store": ("load",),
    "inference.settings": ("Sampler",),
    "calibration.study_file": ("read_study",),
    "calibration.problem": ("problem",),
    "core.calibration": ("Calibration",),
    "core.curves": ("Logistic", "Ramp", "Step", "Table"),
    "core.flows": ("Flow", "progression"),
    "core.model": ("Compartment", "Lever", "Model", "Parameter", "Preset"),
    "core.strata": ("Strata",),
    "core.stratify": ("stratify",),
    "ensembles.designs": ("design",),
    "ensembles.ensemble": ("ensemble",),
    "ensembles.simulate": ("simulate", "solve"),
    "ensembles.streaming": ("stream",),
    "models": ("model",),
    "papers": ("reproduce",),
    "policy.optimize": ("optimize",),
    "policy.scenario": ("scenario",),
    "report.fit": ("write_fit",),
    "surveillance.downloading.download": ("download_surveillance",),
    "surveillance.read": ("read_surveillance",),
}

if not _plain.is_plain():
    _options.set_process_flags()
runtime.configure(use_cache=not _plain.is_plain())


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            with lazy.IMPORT_LOCK:
                return getattr(import_module(f"hivjax.{home}"), name)
    raise AttributeError(f"module 'hivjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
