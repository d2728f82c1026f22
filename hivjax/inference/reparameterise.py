"""A change of coordinates that straightens a curved posterior.

The data determine a few combinations of the parameters closely, so the posterior is a narrow,
curved ridge. Each such combination is shifted by a quadratic in the less determined ones. The map
is triangular, so its Jacobian determinant is constant.
"""

from dataclasses import dataclass

import numpy as np

from hivjax.inference.least_squares import finite_differences, principal_axes
from hivjax.inference.target import Batch, Point

BENT_SHARE = 0.3  # the share of directions, narrowest first, that get a quadratic shift
_MAX_COORDINATES = 200  # the work of measuring the bends grows with their square


@dataclass(frozen=True)
class Reparameterisation:
    """The map `x = centre + (y - bend(y)) @ axes`. Its arrays have the region first."""

    batch: Batch
    centre: np.ndarray  # (region, 1, coordinate)
    axes: np.ndarray  # a row for each direction, as long as the posterior is wide; widest first
    bends: np.ndarray  # (region, direction, bent direction × direction)

    @classmethod
    def around(cls, batch: Batch, centres: np.ndarray) -> "Reparameterisation":
        """Build the change of coordinates from the curvature at each region's centre."""
        centre, size = centres[:, None], batch.target.size
        point = batch.at(centre)
        evaluation, jacobian = point.evaluation, finite_differences(batch, point)[0][:, 0]
        axes = principal_axes(jacobian @ jacobian.mT)
        bent = int(BENT_SHARE * size + 0.5) if size <= _MAX_COORDINATES else 0
        bends = np.zeros((len(centres), size, bent, size))
        if bent:
            bends = _bends(
                batch, centre, axes, (axes[:, -bent:] @ jacobian * evaluation.weights).mT
            )
        return cls(batch, centre, axes, bends.reshape(len(centres), size, bent * size))

    def only(self, region: int) -> "Reparameterisation":
        parts = (array[region : region + 1] for array in (self.centre, self.axes, self.bends))
        return Reparameterisation(self.batch.only(region), *parts)

    def to_x(self, y: np.ndarray) -> np.ndarray:
        return self.centre + (y - self._bend(y)[0]) @ self.axes

    def from_x(self, x: np.ndarray) -> np.ndarray:
        y = straight = (x - self.centre) @ np.linalg.inv(self.axes)
        for _ in range(self.bends.shape[-1] // x.shape[-1]):  # each pass settles one more direction
            y = straight + self._bend(y)[0]
        return y

    def at(self, y: np.ndarray) -> Point:
        point = self.batch.at(self.to_x(y), gradient=True)
        return point._replace(x=y, gradient=self._pull_back(point.gradient, self._bend(y)[1]))

    def gradient(self, y: np.ndarray) -> np.ndarray:
        bend, jacobian = self._bend(y)
        return self._pull_back(self.batch.gradient(self.centre + (y - bend) @ self.axes), jacobian)

    def _bend(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quadratic shift at `y`, and the Jacobian of the entries that it moves."""
        bent, shift = self.bends.shape[-1] // y.shape[-1], np.zeros_like(y)
        jacobian = (y @ self.bends).reshape(*y.shape[:2], bent, y.shape[-1])
        shift[..., y.shape[-1] - bent :] = 0.5 * np.vecdot(jacobian, y[:, :, None])
        return shift, jacobian

    def _pull_back(self, gradient: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        along = gradient @ self.axes.mT
        return (
            along - (along[:, :, None, along.shape[-1] - jacobian.shape[2] :] @ jacobian)[:, :, 0]
        )


def _bends(batch: Batch, centre: np.ndarray, axes: np.ndarray, measures: np.ndarray) -> np.ndarray:
    """The quadratic's coefficients, by second differences one standard deviation apart."""
    evaluation, size, bent = batch.at(centre).evaluation, batch.target.size, measures.shape[-1]
    first, second = np.triu_indices(size)
    moves, twice = axes[:, first] + (first != second)[:, None] * axes[:, second], []
    for move_batch in np.array_split(moves, -(-len(first) // 128), axis=1):
        with np.errstate(invalid="ignore", over="ignore"):
            ends = [batch.at(centre + side * move_batch).evaluation.residuals for side in (-1, 1)]
            twice.append((ends[0] + ends[1] - 2 * evaluation.residuals) @ measures)
    sums = np.zeros((len(centre), size, size, bent))
    sums[:, first, second] = sums[:, second, first] = np.concatenate(twice, axis=1)
    diagonal = np.einsum("riik->rik", sums).copy()
    with np.errstate(invalid="ignore"):
        bends = (sums - diagonal[:, :, None] - diagonal[:, None]) / 2
    bends[:, range(size), range(size)] = diagonal
    # A direction bends only with wider ones. That makes the map triangular.
    wider = np.arange(size)[:, None] < np.arange(size - bent, size)
    bends = np.where(np.isfinite(bends) & wider[:, None] & wider, bends, 0.0)
    return bends.swapaxes(2, 3)
