"""Coordinates in which a curved posterior is nearly straight.

Data fix a few combinations of the parameters closely, so the posterior is a narrow, curved valley.
Each such combination is shifted by a quadratic in the looser ones, which keeps volumes.
"""

from dataclasses import dataclass

import numpy as np

from hivjax.inference.least_squares import differences, principal_axes
from hivjax.inference.target import Batch, Point

BENT_SHARE = 0.3  # of the directions: the narrowest
_MOST_COORDINATES = 200  # the work of measuring the bends grows with their square


@dataclass(frozen=True)
class Reparameterisation:
    """A batch seen through `x = centre + (y - bend(y)) @ axes`. Arrays have the regions first."""

    batch: Batch
    centre: np.ndarray  # (region, 1, coordinate)
    axes: np.ndarray  # a row for each direction, as long as the posterior is wide; widest first
    bends: np.ndarray  # (region, direction, bent direction × direction)

    @classmethod
    def around(cls, batch: Batch, centres: np.ndarray) -> "Reparameterisation":
        """From the curvature at a point of each region."""
        centre, size = centres[:, None], batch.target.size
        point = batch.at(centre)
        found, slopes = point.found, differences(batch, point)[0][:, 0]
        axes = principal_axes(slopes @ slopes.mT)
        bent = int(BENT_SHARE * size + 0.5) if size <= _MOST_COORDINATES else 0
        bends = np.zeros((len(centres), size, bent, size))
        if bent:
            bends = _bends(batch, centre, axes, (axes[:, -bent:] @ slopes * found.weights).mT)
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
        return point._replace(x=y, gradient=self._pulled_back(point.gradient, self._bend(y)[1]))

    def gradient(self, y: np.ndarray) -> np.ndarray:
        bend, slopes = self._bend(y)
        return self._pulled_back(self.batch.gradient(self.centre + (y - bend) @ self.axes), slopes)

    def _bend(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shift, and the slopes of its last entries."""
        bent, shift = self.bends.shape[-1] // y.shape[-1], np.zeros_like(y)
        slopes = (y @ self.bends).reshape(*y.shape[:2], bent, y.shape[-1])
        shift[..., y.shape[-1] - bent :] = 0.5 * np.vecdot(slopes, y[:, :, None])
        return shift, slopes

    def _pulled_back(self, gradient: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        along = gradient @ self.axes.mT
        return along - (along[:, :, None, along.shape[-1] - slopes.shape[2] :] @ slopes)[:, :, 0]


def _bends(batch: Batch, centre: np.ndarray, axes: np.ndarray, measures: np.ndarray) -> np.ndarray:
    """Second differences, a posterior's width apart, of what `measures` makes of the residuals."""
    found, size, bent = batch.at(centre).found, batch.target.size, measures.shape[-1]
    first, second = np.triu_indices(size)
    moves, twice = axes[:, first] + (first != second)[:, None] * axes[:, second], []
    for some in np.array_split(moves, -(-len(first) // 128), axis=1):
        with np.errstate(invalid="ignore", over="ignore"):
            ends = [batch.at(centre + side * some).found.residuals for side in (-1, 1)]
            twice.append((ends[0] + ends[1] - 2 * found.residuals) @ measures)
    sums = np.zeros((len(centre), size, size, bent))
    sums[:, first, second] = sums[:, second, first] = np.concatenate(twice, axis=1)
    own = np.einsum("riik->rik", sums).copy()
    with np.errstate(invalid="ignore"):
        bends = (sums - own[:, :, None] - own[:, None]) / 2
    bends[:, range(size), range(size)] = own
    # A direction bends only with wider ones. That makes the map triangular.
    wider = np.arange(size)[:, None] < np.arange(size - bent, size)
    bends = np.where(np.isfinite(bends) & wider[:, None] & wider, bends, 0.0)
    return bends.swapaxes(2, 3)
