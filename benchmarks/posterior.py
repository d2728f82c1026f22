"""Quantiles of R0, and its effective draws a second, by hivjax's sampler and by numpyro's NUTS.

Each runs the same log density. Time is that of warm-up and sampling, without compilation.

- NUTS in lockstep is the reference for the quantiles: 16 chains of 500 draws, in coordinates that
  are straightened about the optimum. Its time is the number of gradients of all the lanes, times
  the seconds that one takes in hivjax's program.
- Default NUTS runs `numpyro_model` as it comes, from the optimum. A full run would take hours, so
  its figure is an estimate from a short one.
"""

import time

import numpy as np
import recording

LANES, LONG_RUN = 16, 500
SHARES = (0.025, 0.25, 0.5, 0.75, 0.975)


def timed(function, times=1):
    start = time.perf_counter()
    found = [function() for _ in range(times)]
    return (time.perf_counter() - start) / times, found[-1]


def by_hivjax(region, optima):
    from hivjax.calibration import search
    from hivjax.inference import sampling
    from hivjax.progress import quiet

    def judged(_, values):
        return [search.basic_numbers(region, values)]

    batch, random = search.batch_of([region]), [np.random.default_rng(0)]
    judged(0, optima[0].values[None])
    settings = region.study.sampler
    seconds, (draws,) = timed(
        lambda: sampling.sample(batch, [optima], settings, random, judged, quiet)
    )
    return seconds, judged(0, draws.values)[0]


def by_lockstep_nuts(region, optima):
    """Every chain waits for the longest tree of each transition."""
    import jax
    from numpyro.infer import MCMC, NUTS

    from hivjax.calibration import search
    from hivjax.inference.reparameterise import Reparameterisation

    valley = Reparameterisation.around(search.batch_of([region]), optima[0].x[None])
    target, warmup = valley.batch.target, 150
    bends = valley.bends[0].reshape(target.size, -1, target.size)

    def potential(y):
        bend = 0.5 * jax.numpy.einsum("i,ikj,j->k", y, bends, y)
        x = valley.centre[0, 0] + y.at[-len(bend) :].add(-bend) @ valley.axes[0]
        return target.evaluate(x, region.data)[0]

    kernel = NUTS(potential_fn=potential, adapt_mass_matrix=False, target_accept_prob=0.9)
    chains = MCMC(
        kernel, num_warmup=warmup, num_samples=LONG_RUN, num_chains=LANES,
        chain_method="vectorized", progress_bar=False,
    )  # fmt: skip
    start = np.zeros((LANES, target.size))
    chains.run(jax.random.key(0), init_params=start, extra_fields=["num_steps"])
    longest = float(chains.get_extra_fields(True)["num_steps"].max(axis=0).mean())
    each, _ = timed(lambda: valley.gradient(start[None]), 100)
    y = np.asarray(chains.get_samples(True))
    values = valley.at(y.reshape(1, -1, target.size)).evaluation.values.reshape(y.shape)
    seconds = longest * (warmup + LONG_RUN) * each
    return seconds, search.basic_numbers(region, values)


def by_default_nuts(problem, transitions):
    import jax
    from numpyro.infer import NUTS, init_to_value

    kernel = NUTS(problem.numpyro_model, init_strategy=init_to_value(values=problem.optimum()))
    state = kernel.init(jax.random.key(0), transitions, None, (), {})
    advance, derive = jax.jit(lambda s: kernel.sample(s, (), {})), kernel.postprocess_fn((), {})
    state, kept = jax.block_until_ready(advance(state)), []
    start = time.perf_counter()
    for _ in range(2 * transitions - 1):
        state = jax.block_until_ready(advance(state))
        kept.append(state.z)
    seconds, basic = time.perf_counter() - start, jax.jit(lambda z: derive(z)["R0"])
    return seconds, np.reshape([basic(z) for z in kept[-transitions:]], (2, -1))


def chart(results):
    from hivjax.report.style import BLUE, panels, styled

    with styled():
        figure, (ax,) = panels(1, height=1.9)
        rates = [found["rate"] for found in results.values()]
        ax.bar_label(ax.barh(list(results), rates, color=BLUE), fmt="{:.3g}")
        ax.set(xlabel="effective draws of R0 a second", xmargin=0.1)
    return figure


def main():
    parser = recording.parser(__doc__)
    parser.add_argument("--region", default="ZAF")
    parser.add_argument("--pairs", type=int, default=50, help="half of default NUTS's draws, or 0")
    options, results = parser.parse_args(), {}
    import hivjax
    from hivjax import runtime
    from hivjax.ensembles.devices import using
    from hivjax.inference.diagnostics import r_hat_and_ess

    with using(options.device), runtime.serial_blas():
        problem = hivjax.problem(region=options.region)
        contenders = {
            "hivjax": lambda: by_hivjax(*problem._searched),
            "NUTS in lockstep": lambda: by_lockstep_nuts(*problem._searched),
        }
        if options.pairs:
            contenders["default NUTS"] = lambda: by_default_nuts(problem, 2 * options.pairs)
        for name, run in contenders.items():
            seconds, basic = run()
            r_hat, ess = r_hat_and_ess(basic)
            results[name] = {"seconds": seconds, "r_hat": r_hat, "ess": ess, "rate": ess / seconds}
            results[name] |= {f"{share:.1%}": np.quantile(basic, share) for share in SHARES}
            print(name, *(f"{k} {v:.4g}" for k, v in results[name].items()), sep="; ", flush=True)
    recording.record(options, "posterior", results, chart(results))


if __name__ == "__main__":
    main()
