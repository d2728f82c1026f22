"""The calibrations implied by format 1 of stored fits.

They are used for fits stored in that format, and for models that declare no calibration.
"""

from hivjax.core.calibration import Calibration
from hivjax.core.model import Model
from hivjax.lazy import IMPORT_LOCK
from hivjax.models import staged_art_calibration as staged

# The kind of a stored fit of a paper's model that was fitted as it is written.
AS_WRITTEN = "as_written"
FORMAT_1 = {
    "direct": Calibration(yearly_flows=False),
    "epidemic": staged.calibration(art_era=False),
}
# Values that give a model the equations that it had in format 1.
FORMAT_1_VALUES = {"art_tracking": 0.0}
_STAGED_PARAMETERS = {"beta", "art_coverage", "growth", "growth_50", "art_lag", "acute_years", "mu"}


def calibration_of(model: Model) -> Calibration:
    """Return the model's calibration, or format 1's default if it declares none.

    A copy of `staged_art` that declares none is fitted as `staged_art` was in format 1.
    """
    if model.calibration is not None:
        return model.calibration
    return FORMAT_1["epidemic" if _is_staged(model) else "direct"]


def _is_staged(model: Model) -> bool:
    """Return whether the model has the parameters and outputs of `staged_art`."""
    if not {*_STAGED_PARAMETERS, *staged.NATURAL_HISTORY} <= {p.name for p in model.parameters}:
        return False
    with IMPORT_LOCK:
        from hivjax.solvers.request import output_shapes

    return {"on_art", *staged.OBSERVED["15-49"].values()} <= set(output_shapes(model))
