"""Newton's method for small dense systems on the host."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, "unknown"]


@np.errstate(all="ignore")  # a step that overflows is reported by returning None
def newton(
    system: Callable[[Vector], tuple[Vector, Float[np.ndarray, "unknown unknown"]]],
    guess: Vector,
    *,
    scale: Callable[[Vector], float],
    tolerance: float,
    max_iterations: int,
    max_step: float = np.inf,
) -> Vector | None:
    """A root near `guess`, or None if the iteration fails or does not converge.

    Args:
        system: Gives the residuals and their Jacobian.
        scale: The size of the unknowns. `tolerance` and `max_step` limit the largest element of a
            step, relative to it. The iteration fails if the scale is not positive.
    """
    point = guess
    for _ in range(max_iterations):
        residuals, jacobian = system(point)
        try:
            step = np.linalg.solve(jacobian, -residuals)
        except np.linalg.LinAlgError:
            return None
        size = scale(point)
        length = np.abs(step).max() / size
        if not (size > 0 and np.isfinite(length)):
            return None
        point = point + step / max(1.0, length / max_step)
        if length < tolerance:
            return point
    return None
