"""The layout of `fit.json`, written out key by key.

The keys here are a promise to users, and the attribute names are not: an attribute may be renamed
freely, but a key that a release has written must be read for ever. docs/files.md lists the keys.
"""

from typing import Any

from hivjax.calibration.checks.cautions import Caution
from hivjax.calibration.given_prior import GivenPrior
from hivjax.calibration.results.fit import Notes
from hivjax.calibration.results.model_record import ModelRecord
from hivjax.calibration.study import Study
from hivjax.inference.settings import Sampler
from hivjax.models.released import AS_WRITTEN

Json = dict[str, Any]

NEWEST_FORMAT = 3


def format_of(model: ModelRecord) -> int:
    """The oldest format that can hold the fit. Format 3 only adds one kind of calibration."""
    return 3 if model.kind == AS_WRITTEN else 2


def study_to_json(study: Study) -> Json:
    return {
        "method": study.method,
        "seed": study.seed,
        "preset": study.preset,
        "free": study.free,
        "varying": study.varying,
        "priors": {
            name: prior.stored() if isinstance(prior, GivenPrior) else prior
            for name, prior in study.priors.items()
        },
        "fixed": study.fixed,
        "until": study.until,
        "pool": study.pool,
        "solver": study.solver,
        "sampler": {
            "chains": study.sampler.chains,
            "warmup": study.sampler.warmup,
            "draws": study.sampler.draws,
            "target_accept": study.sampler.target_accept,
            "retries": study.sampler.retries,
        },
    }


def study_from_json(stored: Json) -> Study:
    sampler = stored["sampler"]
    return Study(
        method=stored["method"],
        seed=stored["seed"],
        preset=stored["preset"],
        free=stored["free"],
        varying=stored.get("varying", ()),
        priors={
            name: GivenPrior.from_stored(prior) if isinstance(prior, dict) else prior
            for name, prior in stored["priors"].items()
        },
        fixed=stored["fixed"],
        until=stored["until"],
        pool=stored["pool"],
        solver=stored.get("solver", "auto"),
        sampler=Sampler(
            chains=sampler["chains"],
            warmup=sampler["warmup"],
            draws=sampler["draws"],
            target_accept=sampler["target_accept"],
            retries=sampler["retries"],
        ),
    )


def model_to_json(model: ModelRecord) -> Json:
    return {
        "name": model.name,
        "source": model.source,
        "options": model.options,
        "sha256": model.sha256,
        "kind": model.kind,
        "constants": model.constants,
        "initial": model.initial,
        "free": model.free,
        "varying": model.varying,
        "driven": model.driven,
        "seeded": model.seeded,
        "transmission": model.transmission,
    }


def model_from_json(stored: Json) -> ModelRecord:
    return ModelRecord(
        name=stored["name"],
        source=stored["source"],
        options=stored["options"],
        sha256=stored["sha256"],
        kind=stored["kind"],
        constants=stored["constants"],
        initial=stored["initial"],
        free=stored["free"],
        varying=stored.get("varying", []),
        driven=stored.get("driven", []),
        seeded=stored.get("seeded", False),
        transmission=stored.get("transmission", []),
    )


def region_to_json(notes: Notes) -> Json:
    return {
        "last_year": notes.last_year,
        "cautions": [{"label": caution.label, "text": caution.text} for caution in notes.cautions],
        "assumptions": notes.assumptions,
        "meanings": notes.meanings,
        "optimum": notes.optimum,
        "coordinates": notes.coordinates,
        "steps_per_year": notes.steps_per_year,
        "solver": notes.solver,
        "aic": notes.aic,
        "divergent": notes.divergent,
        "failed_solves": notes.failed_solves,
        "fingerprint": notes.fingerprint,
        "parts": notes.parts,
        "years_in_group": notes.years_in_group,
        "uneven_risk": notes.uneven_risk,
    }


def region_from_json(stored: Json) -> Notes:
    return Notes(
        last_year=stored["last_year"],
        cautions=tuple(Caution(entry["label"], entry["text"]) for entry in stored["cautions"]),
        assumptions=tuple(stored["assumptions"]),
        meanings=stored["meanings"],
        optimum=stored["optimum"],
        coordinates=tuple(stored["coordinates"]),
        steps_per_year=stored["steps_per_year"],
        solver=stored.get("solver", "fixed"),
        aic=stored["aic"],
        divergent=stored["divergent"],
        failed_solves=stored["failed_solves"],
        fingerprint=stored.get("fingerprint", ""),
        parts=tuple(stored.get("parts", ())),
        years_in_group=stored.get("years_in_group", {}),
        uneven_risk=stored.get("uneven_risk", 0.0),
    )
