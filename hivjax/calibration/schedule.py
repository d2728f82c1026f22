"""Distributes regions: one at a time to each CPU core, or in batches to a GPU."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np

from hivjax import runtime
from hivjax.calibration.region import Region
from hivjax.calibration.results.projection import Projection
from hivjax.ensembles import devices
from hivjax.ensembles.cluster import run_each

R = TypeVar("R")
REGIONS_IN_LOCKSTEP = {"cpu": 1, "cuda": 32}


def in_batches(
    work: Callable[[Sequence[Region]], list[R]],
    regions: Sequence[Region],
    device: str,
    scheduler: str | None = None,
) -> Iterator[tuple[Region, R]]:
    """Yield each region with its result as it finishes, and then free its arrays."""
    size = REGIONS_IN_LOCKSTEP[device]
    batches = (
        [replace(region) if scheduler else region for region in regions[first : first + size]]
        for first in range(0, len(regions), size)
    )
    # Spare threads keep the cores busy while others wait for Python, or for the last region.
    threads = runtime.cores() + 2 * (runtime.cores() > 1) if device == "cpu" else 2
    with ThreadPoolExecutor(1) as background:
        if regions and scheduler is None:
            background.submit(_compile_projection, regions[0], device)
        for batch, results in run_each(work, batches, scheduler=scheduler, threads=threads):
            for region, result in zip(batch, results, strict=True):
                for cached in ("data", "batch"):
                    vars(region).pop(cached, None)
                yield region, result


def _compile_projection(region: Region, device: str) -> None:
    """Compile the programs that summarise a fit, while the log density is being compiled."""
    with suppress(Exception), devices.using(device):  # the fit reports any error later
        centres = {prior.name: prior.at([0.0]) for prior in region.prepared.priors}
        projection = Projection(region, centres, region.random("forecast"))
        if np.isfinite(projection.curves).all():
            projection.basic_numbers()
            projection.numbers(np.zeros(1, int), projection.years[:1])
