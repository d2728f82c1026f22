"""Kernels, host waits, registers, spills and bytes for a step, compiled for an A100 without one.

It exits with an error if an ensemble's step takes more than 6 kernels or waits for the host, or if
sinha_klahn's spills. `--device` only names the record: nothing is run.
"""

import os
import sys
from functools import partial

import recording

os.environ.update(JAX_PLATFORMS="cpu", HIVJAX_COMPILE_CACHE="off")

import hivjax  # isort: skip
import diffrax
import jax
import numpy as np
from a100 import examined

from hivjax._xla.registers import ITERATIONS
from hivjax.cli.vary import ranges
from hivjax.core import dynamics
from hivjax.core.setting import resolve
from hivjax.ensembles.streaming import OUTPUTS
from hivjax.solvers.batches import solve_table
from hivjax.solvers.gpu_step import Stepper
from hivjax.solvers.plan import Batch, Limits, Plan

MEMBERS, CHAINS, TIMES = 2**17, 1024, np.arange(51.0)
FIXED = {"staged_art": {"art_coverage": 0.5, "prep_uptake": 0.01}}
MAX_KERNELS = 6


def like(*shape, dtype="float64"):
    return jax.ShapeDtypeStruct(shape, dtype)


def ours(name, precision="float64"):
    model, fixed = hivjax.model(name), FIXED.get(name, {})
    setting = resolve(model, fixed | dict(hivjax.design(ranges(["all=20%"], model, fixed), 2)))
    plan = Plan.of(setting, OUTPUTS, 20_000, precision)
    shared = sum(field.values.size for field in setting.fields() if not field.varies)
    number = partial(like, dtype=precision)
    with jax.enable_x64(precision == "float64"):
        found = examined(
            partial(solve_table.function, (plan, Batch("wide", MEMBERS, patient=False))),
            number(1, sum(plan.varies), MEMBERS), like(dtype="int32"), number(shared),
            Limits(number(len(TIMES)), number(), None), None,
        )  # fmt: skip
        small = Stepper(plan, number(shared), None).in_registers
    return found | {"members": MEMBERS, "steps": ITERATIONS if small else 1}


def textbook_solve(name):
    model, fixed = hivjax.model(name), FIXED.get(name, {})
    setting, varied = resolve(model, fixed), ranges(["all=20%"], model, fixed)

    def one(values):
        params = setting.params | dict(zip(varied, values, strict=True))

        def at(function, y):
            return function(model, dynamics.unpack(y, model.shapes), params)

        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: dynamics.pack(at(dynamics.rates_of_change, y))),
            diffrax.Tsit5(), TIMES[0], TIMES[-1], None, dynamics.pack(setting.initial),
            saveat=diffrax.SaveAt(
                ts=TIMES, fn=lambda t, y, _: [at(dynamics.outputs_at, y)[n] for n in OUTPUTS]
            ),
            stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-7), throw=False,
        ).ys  # fmt: skip

    return one, len(varied)


def textbook(name):
    one, varied = textbook_solve(name)
    return examined(jax.vmap(one), like(MEMBERS, varied)) | {"members": MEMBERS, "steps": 1}


def fit_gradient(solver):
    """Of South Africa's log density, for many chains at once."""
    from numpyro.infer.util import potential_energy

    region = hivjax.problem(region="ZAF", solver=solver)._region
    energy = partial(potential_energy, region.density.numpyro_model, (region.data,), {})
    point = {prior.name: like(CHAINS) for prior in region.density.priors}
    return examined(jax.vmap(jax.grad(energy)), point) | {"members": CHAINS, "steps": 1}


CASES = {
    "sinha_klahn": partial(ours, "sinha_klahn"),
    "sinha_klahn, textbook": partial(textbook, "sinha_klahn"),
    "staged_art": partial(ours, "staged_art"),
    "staged_art, float32": partial(ours, "staged_art", "float32"),
    "staged_art, textbook": partial(textbook, "staged_art"),
    "morey_leon": partial(ours, "morey_leon"),
    "fit gradient": partial(fit_gradient, "fixed"),
    "fit gradient, diffrax": partial(fit_gradient, "adaptive"),
}


def faults(results):
    for name in results.keys() & {"sinha_klahn", "staged_art"}:
        found = results[name]
        if found["kernels"] > MAX_KERNELS * found["steps"] or found["host_waits"]:
            yield f"{name} takes more than {MAX_KERNELS} kernels, or waits for the host."
    if results.get("sinha_klahn", {}).get("spilled_bytes"):
        yield "sinha_klahn spills registers."


if __name__ == "__main__":
    parser = recording.parser(__doc__)
    parser.add_argument("--case", choices=CASES, action="append", help="by default, all")
    parser.set_defaults(device="cuda")
    options, results = parser.parse_args(), {}
    headings = "kernels", "host waits", "bytes", "registers", "spilled"
    print(f"{'A step, a member':<24}" + "".join(f"{heading:>12}" for heading in headings))
    for name in options.case or CASES:
        r = results[name] = CASES[name]()
        each = [r["kernels"], r["host_waits"], r["bytes"] // r["members"]]
        cells = [*(f"{n / r['steps']:,g}" for n in each), r["registers"], r["spilled_bytes"]]
        print(f"{name:<24}" + "".join(f"{cell!s:>12}" for cell in cells), flush=True)
    recording.record(options, "gpu-kernels", results)
    sys.exit(" ".join(faults(results)) or 0)
