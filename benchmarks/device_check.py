"""Accuracy and timings of ensembles on this machine's GPU, as one file to send back.

Every built-in model is run in both precisions, against the CPU's path at a tight tolerance. With
`--device cpu`, the CPU runs the GPU's path: that checks its accuracy, and the timings mean little.
"""

import sys
import time
import traceback
import warnings
from functools import partial

import recording

import hivjax  # isort: skip
import jax
import numpy as np

from hivjax.cli.vary import ranges
from hivjax.ensembles import devices
from hivjax.ensembles.precision import FLOAT32_AGREEMENT, PrecisionWarning
from hivjax.ensembles.streaming import OUTPUTS
from hivjax.models import BUILT_IN

TIMES, CHECKED = np.arange(51.0), 64
FIXED = {"staged_art": {"art_coverage": 0.5, "prep_uptake": 0.01}}
ALLOWED = {"float64": 1e-5, "float32": FLOAT32_AGREEMENT}  # of a trajectory's peak


def members_of(model, size):
    fixed = FIXED.get(model.name, {})
    return fixed | hivjax.design(ranges(["all=20%"], model, fixed), size)


def timed(run, members):
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    return {"members": members, "first_seconds": seconds[0], "per_second": members / seconds[1]}


def check_model(name, size):
    model, found = hivjax.model(name), {}

    def sample(**options):
        runs = hivjax.ensemble(model, TIMES, members_of(model, CHECKED), outputs=OUTPUTS, **options)
        return runs[list(OUTPUTS)].to_array().values

    exact = sample(device="cpu", rtol=1e-10)
    peaks = np.abs(exact).max(axis=2, keepdims=True)
    for precision, allowed in ALLOWED.items():
        options = {"device": "cuda", "precision": precision}
        error = float(np.max(np.abs(sample(**options) - exact) / np.where(peaks > 0, peaks, 1)))
        found[precision] = {"error": error, "passed": error < allowed}
        if size:
            many = members_of(model, size)
            found[precision] |= timed(partial(hivjax.stream, model, TIMES, many, **options), size)
    return found


def check_stochastic(size):
    model = hivjax.model("staged_art")

    def run(device, members):
        return hivjax.ensemble(
            model, TIMES[:21], initial={"S": 5000, "acute": 3}, outputs=["plhiv"], stochastic=True,
            members=members, device=device,
        ).plhiv.values  # fmt: skip

    same = float((run("cuda", 256) == run("cpu", 256)).all(axis=1).mean())
    timing = timed(partial(run, "cuda", size // 16), size // 16) if size >= 16 else {}
    return {"float64": {"same_paths": same, "passed": same > 0.9} | timing}


if __name__ == "__main__":
    parser = recording.parser(__doc__)
    parser.add_argument("--only", choices=[*BUILT_IN, "stochastic"], action="append")
    parser.add_argument("--members", type=int, default=2**20, help="to time; 0 times nothing")
    parser.set_defaults(device="cuda")
    options = parser.parse_args()
    if options.device == "cpu":
        devices.found = lambda kind: jax.devices("cpu")
    elif not devices.found("cuda"):
        sys.exit("No CUDA device was found. Install hivjax[cuda13], or give --device cpu.")
    warnings.simplefilter("ignore", PrecisionWarning)
    checks = {}
    for name in options.only or [*BUILT_IN, "stochastic"]:
        check = check_stochastic if name == "stochastic" else partial(check_model, name)
        try:
            checks[name] = check(options.members)
        except Exception:  # on untried hardware, a failure is the finding
            checks[name] = {"run": {"passed": False, "traceback": traceback.format_exc()}}
        print(name, checks[name], flush=True)
    hardware = [f"{d.device_kind}, {d.client.platform_version}" for d in devices.found("cuda")]
    recording.record(options, "device-check", {"hardware": hardware, "checks": checks})
    sys.exit(not all(part["passed"] for check in checks.values() for part in check.values()))
