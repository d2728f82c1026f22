"""How compile time and cost grow with a model's size.

    python benchmarks/model_size.py stages
    python benchmarks/model_size.py strata

For `morey_leon`'s stages, cost is that of a fixed number of steps. An adaptive run also takes more
steps as m grows, since a stage lasts 1 / (m alpha) years; that time is shown too.

For strata, it is the time of one gradient through a fit's solver (on a CPU, processor time): 50
years of `staged_art`, at two RK4 steps a year, by all its parameters. The strata differ in
activity, and keep 30% of their contacts to themselves.
"""

import os
import time
from collections.abc import Callable
from functools import partial

os.environ["HIVJAX_COMPILE_CACHE"] = "off"

import jax
import numpy as np
import pandas as pd
import recording

import hivjax
from hivjax.core import dynamics
from hivjax.core.model import Model
from hivjax.core.setting import resolve
from hivjax.solvers.fixed_step import solve_yearly

YEARS = np.arange(51.0)
STAGES = (2, 43, 172, 688)
STEPS = 5000
STRATA = (2, 8, 32, 128, 512)


def seconds(
    work: Callable[[], object], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> float:
    def once() -> float:
        start = clock()
        jax.block_until_ready(work())
        return clock() - start

    return min(once() for _ in range(repeats))


def measured(label: str, model: Model) -> dict[str, object]:
    setting = resolve(model)
    run = partial(hivjax.simulate, model, YEARS, outputs=["plhiv"])
    first, later = seconds(run), seconds(run, 10)

    @jax.jit
    def march(x: jax.Array, params: dict[str, jax.Array]) -> jax.Array:
        def step(_: int, x: jax.Array) -> jax.Array:
            rates = dynamics.rates_of_change(model, dynamics.unpack(x, model.shapes), params)
            return x + 0.01 * dynamics.pack(rates)

        return jax.lax.fori_loop(0, STEPS, step, x)

    # Every stage holds people, so that no time goes on numbers too small to be normal floats.
    start = dynamics.pack(setting.initial) + 1.0
    each = seconds(partial(march, start, setting.params), 10) / STEPS
    return {
        "model": label,
        "states": len(start),
        "compile, s": first - later,
        "evaluation, us": 1e6 * each,
        "ns a state": 1e9 * each / len(start),
        "50 years, ms": 1e3 * later,
    }


def gradient_cost(count: int) -> dict[str, object]:
    labels, activity = list(map(str, range(count))), 1 + (np.arange(count) + 0.5) / count
    places = hivjax.Strata(labels, activity=activity, mixing=0.3)
    model = hivjax.stratify(hivjax.model("staged_art"), place=places)

    @jax.jit
    @jax.grad
    def slopes(params: dict[str, jax.Array]) -> jax.Array:
        setting = params, {}, model.initial
        found = solve_yearly(
            model, {}, setting, ("plhiv",), len(YEARS), np.float64(2), 2, reverse_mode_only=False
        )
        return found["plhiv"].sum()

    params = {p.name: float(p.default) for p in model.parameters} | {"art_coverage": 0.3}
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
    first, later = (seconds(partial(slopes, params), n, clock) for n in (1, 5))
    assert np.isfinite(slopes(params)["beta"])
    return {
        "strata": count,
        "compile, s": first - later,
        "gradient, ms": 1e3 * later,
        "ms a stratum": 1e3 * later / count,
    }


def growth(rows: list[dict[str, object]], size: str, least: int, cost: str) -> dict[str, object]:
    """Prints the rows, and the power of `size` at which `cost` grows from `least` up."""
    table = pd.DataFrame(rows)
    print(table.round(2).to_string(index=False))
    large, power = table[table[size] >= least], None
    if len(large) > 1:
        power = np.polyfit(np.log(large[size]), np.log(large[cost]), 1)[0]
        print(
            f"From {large[size].min()} {size}, cost grows as their number to the power {power:.2f}."
        )
    return {"rows": rows, "power": power}


def strata(sizes: list[int] | None) -> dict[str, object]:
    return growth(list(map(gradient_cost, sizes or STRATA)), "strata", 32, "gradient, ms")


def stages(sizes: list[int] | None) -> dict[str, object]:
    rows = [measured("sinha_klahn", hivjax.model("sinha_klahn"))]
    for m in sizes or STAGES:
        rows.append(measured(f"morey_leon, m = {m}", hivjax.model("morey_leon", m=m)))
    return growth(rows, "states", 300, "evaluation, us")


def main() -> None:
    parts = {"stages": stages, "strata": strata}
    parser = recording.parser(__doc__)
    parser.add_argument("part", nargs="?", choices=parts, default="stages")
    parser.add_argument("--size", type=int, action="append", help="of stages or strata to try")
    options = parser.parse_args()
    recording.use(options.device)
    hivjax.simulate(hivjax.model("ale"), YEARS)  # JAX's own start-up is no model's cost
    recording.record(options, f"model-{options.part}", parts[options.part](options.size))


if __name__ == "__main__":
    main()
