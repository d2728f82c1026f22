"""How `morey_leon`'s compile time and cost grow with its number of stages.

    python benchmarks/model_size.py

Cost is that of a fixed number of steps. An adaptive run also takes more steps as m grows, since a
stage lasts 1 / (m alpha) years; that time is shown too.
"""

import os
import time
from collections.abc import Callable
from functools import partial

os.environ["HIVJAX_COMPILE_CACHE"] = "off"

import jax
import numpy as np
import pandas as pd

import hivjax
from hivjax.core import dynamics
from hivjax.core.model import Model
from hivjax.core.setting import resolve

YEARS = np.arange(51.0)
STAGES = (2, 43, 172, 688)
STEPS = 5000


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(work())
        return time.perf_counter() - start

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


def main() -> None:
    hivjax.simulate(hivjax.model("ale"), YEARS)  # JAX's own start-up is no model's cost
    rows = [measured("sinha_klahn", hivjax.model("sinha_klahn"))]
    rows += [measured(f"morey_leon, m = {m}", hivjax.model("morey_leon", m=m)) for m in STAGES]
    table = pd.DataFrame(rows)
    print(table.round(2).to_string(index=False))
    large = table[table.states > 300]
    power = np.polyfit(np.log(large.states), np.log(large["evaluation, us"]), 1)[0]
    print(
        f"From m = 43, an evaluation's cost grows as the number of states to the power {power:.2f}."
    )


if __name__ == "__main__":
    main()
