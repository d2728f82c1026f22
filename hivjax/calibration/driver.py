"""`hivjax.fit`: from an observation table to a `Fit`, region by region."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from hivjax import __version__, models, runtime
from hivjax.calibration.checkpoints import Checkpoints
from hivjax.calibration.demography import with_embedded_population
from hivjax.calibration.estimate import fit_pool, fit_region
from hivjax.calibration.origin import Origin
from hivjax.calibration.pooling import MOST_REGIONS
from hivjax.calibration.region import Region, scheme_for
from hivjax.calibration.result import Fit, check_until, merged
from hivjax.calibration.scheme import Scheme
from hivjax.calibration.series import FITTED
from hivjax.calibration.study import Sampler, Study
from hivjax.core.model import Model
from hivjax.engine.cluster import run_each
from hivjax.errors import InputError, SolveError
from hivjax.surveillance.read import read_surveillance
from hivjax.surveillance.regions import display_name, find
from hivjax.surveillance.table import checked

Report = Callable[[str, float, str], None]
Rows = tuple[str, pd.DataFrame]


@runtime.serial_blas()
def fit(
    table: pd.DataFrame | None = None,
    regions: str | Sequence[str] | None = None,
    model: Model | str | os.PathLike[str] = "staged_art",
    method: str = "nuts",
    seed: int = 0,
    *,
    options: Mapping[str, Any] | None = None,
    preset: str | None = None,
    free: Sequence[str] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    fixed: Mapping[str, float] | None = None,
    until: int | None = None,
    pool: bool = False,
    sampler: Sampler | None = None,
    checkpoints: str | os.PathLike[str] | Checkpoints | None = None,
    scheduler: str | None = None,
    progress: Report | None = None,
) -> Fit:
    """Fit a model to each region's surveillance data.

    Args:
        table: An observation table, as from `read_surveillance`. By default, the embedded data.
        regions: Codes or names. By default, every region that has something to fit.
        model: A built-in's name, a Python file, or a `Model`. `options` go to a name or a file.
        method: "nuts" for the posterior, or "least-squares" for its mode and rough intervals.
        free: The model's parameters to fit; the others keep their defaults or the preset's values.
        priors: For any unknown, the range `(low, high)` that holds 95% of its prior.
        fixed: Values at which to hold parameters or unknowns.
        until: The last year to project to.
        pool: Fit the regions jointly, with shared natural history and partly pooled transmission.
        checkpoints: A folder in which each finished region is kept, and looked for before fitting.
        scheduler: The address of a Dask scheduler whose workers fit the regions.
        progress: Called with a region's name, the share done, and what is being done.

    Returns:
        A `Fit`. Check its `converged` and `warnings`. Among several regions, one that cannot be
        fitted is listed in `failures` and does not stop the others.
    """
    study = Study(
        method=method, seed=seed, preset=preset, free=free,
        priors=priors or {}, fixed=fixed or {}, until=until, pool=bool(pool),
        sampler=sampler or Sampler(),
    )  # fmt: skip
    scheme, origin = set_up(model, options, study)
    chosen, read = chosen_rows(table, regions)
    work = _Work(scheme, study, origin)
    failures = _refusals(work, chosen, strict=regions is not None or len(chosen) == 1 or study.pool)
    waiting = [rows for rows in chosen.items() if rows[0] not in failures]
    report = progress or (lambda name, share, doing: None)
    if study.pool:
        return merged([_fit_jointly(work, waiting, scheduler, report)], **read)

    done = {}
    for (name, _), outcome in _outcomes(work, waiting, checkpoints, scheduler, report):
        if isinstance(outcome, Fit):
            done[name] = outcome
            report(display_name(name), 1.0, outcome.summary.warning.iloc[0] or "done")
        else:
            failures[name] = outcome
            report(display_name(name), 1.0, f"failed: {outcome}")
    if not done:
        name, reason = next(iter(failures.items()))
        raise SolveError(f"Could not fit {display_name(name)}: {reason}")
    fits = [done[name] for name in chosen if name in done]
    return merged(fits, failures=failures, **read, _origin=origin)


def set_up(model: Any, options: Mapping[str, Any] | None, study: Study) -> tuple[Scheme, Origin]:
    if isinstance(model, Model) and options:
        raise InputError("options apply to a model's name or file, not to a Model already made.")
    built = model if isinstance(model, Model) else models.model(model, **(options or {}))
    scheme = scheme_for(built, study)
    return scheme, Origin.of(scheme, model, dict(options or {}))


def chosen_rows(
    table: pd.DataFrame | None, regions: str | Iterable[str] | None
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """Each chosen region's rows, and what a `Fit` keeps of how they were read."""
    table = read_surveillance() if table is None else checked(table)
    read = {
        f"_{name}": table.attrs.get(name, none) for name, none in (("inputs", {}), ("notices", []))
    }
    table.attrs = {}
    if regions is None:
        names = list(table.region[table.indicator.isin(FITTED)].unique())
    else:
        known = table.region.unique()
        names = [find(str(r), known) for r in ([regions] if isinstance(regions, str) else regions)]
    if not names:
        raise InputError(f"There is no region to fit. One needs values of: {', '.join(FITTED)}.")
    by_region = table.groupby("region")
    return {name: with_embedded_population(by_region.get_group(name)) for name in names}, read


@dataclass(frozen=True)
class _Work:
    """Fits one region. It is sent to workers whole, so that each compiles only once."""

    scheme: Scheme
    study: Study
    origin: Origin

    def region(self, rows: Rows) -> Region:
        return Region(*rows, self.scheme, self.study)

    def __call__(self, rows: Rows, report: Report | None = None) -> Fit | str:
        def progress(share: float, doing: str) -> None:
            if report:
                report(display_name(rows[0]), share, doing)

        try:
            return fit_region(self.region(rows), self.origin, progress)
        except SolveError as error:
            return str(error)

    def fingerprint(self, rows: Rows) -> str:
        asked = [__version__, asdict(self.study), self.origin.stored(), rows[1].to_csv(index=False)]
        return hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:24]


def _refusals(work: _Work, chosen: dict[str, pd.DataFrame], *, strict: bool) -> dict[str, str]:
    """Finds bad input before any long work. It stops the fit if `strict`, or if none is left."""
    refused: dict[str, InputError] = {}
    for rows in chosen.items():
        region = work.region(rows)
        try:
            check_until(region)
            region.prepared_for(region.span)
        except InputError as error:
            refused[rows[0]] = error
    if refused and (strict or len(refused) == len(chosen)):
        raise next(iter(refused.values()))
    return {name: str(error) for name, error in refused.items()}


def _fit_jointly(work: _Work, waiting: list[Rows], scheduler: str | None, report: Report) -> Fit:
    if not 2 <= len(waiting) <= MOST_REGIONS:
        raise InputError(f"Pooling takes from 2 to {MOST_REGIONS} regions, not {len(waiting)}.")
    if scheduler is not None:
        raise InputError("A pooled fit is one posterior, so a scheduler cannot share it out.")
    task = f"{len(waiting)} regions together"
    pooled = fit_pool(list(map(work.region, waiting)), work.origin, lambda *now: report(task, *now))
    report(task, 1.0, "done")
    return pooled


def _outcomes(
    work: _Work, waiting: list[Rows], checkpoints: Any, scheduler: str | None, report: Report
) -> Iterator[tuple[Rows, Fit | str]]:
    if checkpoints is not None and not isinstance(checkpoints, Checkpoints):
        checkpoints = Checkpoints(Path(checkpoints))
    fresh = []
    for rows in waiting:
        if checkpoints and (kept := checkpoints.find(work.fingerprint(rows))):
            yield rows, kept
        else:
            fresh.append(rows)
    for rows, outcome in _run(work, fresh, scheduler, report):
        if isinstance(outcome, Fit):
            name, fingerprint = rows[0], work.fingerprint(rows)
            outcome._notes[name] = replace(outcome._notes[name], fingerprint=fingerprint)
            if checkpoints:
                checkpoints.keep(outcome, fingerprint)
        yield rows, outcome


def _run(work: _Work, fresh: list[Rows], scheduler: str | None, report: Report) -> Iterator[Any]:
    if scheduler is not None:
        yield from run_each(work, fresh, scheduler=scheduler)
        return
    # The first region compiles for all. NUTS already spreads each region's chains over the cores.
    threads = runtime.cores() // (work.study.sampler.chains if work.study.method == "nuts" else 1)
    yield from ((rows, work(rows, report)) for rows in fresh[:1])
    yield from run_each(lambda rows: work(rows, report), fresh[1:], threads=max(threads, 2))
