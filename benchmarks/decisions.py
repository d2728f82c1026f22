"""Scenarios over a posterior, and the optimiser against a search that has no gradients.

The rival is adaptive stochastic descent (Kerr et al. 2018), the kind of search that Optima uses.
Both call the same compiled model on the same draws and start from an even split. Neither is charged
for compiling it.
"""

import gc
import time
from pathlib import Path

import numpy as np
from recording import parser, record

import hivjax
from hivjax.policy import goals, search
from hivjax.policy.plans import ready_made

ROOT = Path(__file__).parent.parent
DRAWS = 64
# Optima's defaults: a first step of a tenth, and a factor of two on a step and on its chance.
FIRST_STEP, FACTOR = 0.1, 2.0


def timed(function):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function()
    return result, {"seconds": time.perf_counter() - wall, "cpu": time.process_time() - cpu}


def scenarios(fit, device):
    names = [*ready_made(hivjax.model("staged_art")), "95-95-95+prep"]
    options = {"costs": ROOT / "fitting" / "south_africa_costs.toml", "device": device}
    _, first = timed(lambda: hivjax.scenario(fit, names, draws=1, **options))
    result, took = timed(lambda: hivjax.scenario(fit, names, draws=2000, **options))
    size = {"scenarios": len(names), "draws": int(result.draws.draw.nunique())}
    print(f"{size}: {took['seconds']:.1f} s, after {first['seconds']:.1f} s to compile or load")
    return size | took | {"first_call": first}


def posed(fit, device):
    """The problem that `optimize` sets its search, and the simple splits, the even one first."""
    found = {}

    def noting(outcome, limits, starts):
        found.update(outcome=outcome, limits=limits, starts=starts)
        return search.best_split(outcome, limits, starts)

    goals.best_split = noting
    programmes = ROOT / "fitting" / "south_africa_programmes.toml"
    _, took = timed(
        lambda: hivjax.optimize(fit, programmes, draws=DRAWS, budgets=[], device=device)
    )
    return found["outcome"], found["limits"], found["starts"], took


def by_gradients(outcome, limits, start):
    """The best allowed value so far, after each pass through the model."""
    gc.collect()  # of what compiling left
    course, began, expected = [], time.process_time(), outcome.expected

    def noting(rough):
        def objective(spending):
            value, gradient = expected(rough)(spending)
            if limits.allow(spending):
                course.append((time.process_time() - began, value))
            return value, gradient

        return objective

    outcome.expected = noting
    search.descend(outcome, limits, start, False, search.FINE)
    return course


def without_gradients(outcome, limits, start, seed, most_seconds):
    """One amount moves at a time, and each year's amounts are then scaled back to the budget."""
    kept = np.array([not programme.may_fall for programme in outcome.fundings[0].programmes])
    budget = start.sum(axis=(0, 1))

    def allowed(x):
        x = x * budget / x.sum(axis=(0, 1))
        x[:, kept] = np.maximum.accumulate(x[:, kept], axis=-1)
        free = budget - x[:, kept].sum(axis=(0, 1))
        x[:, ~kept] *= free / (x[:, ~kept].sum(axis=(0, 1)) + 1e-9)
        return x

    random, began = np.random.default_rng(seed), time.process_time()
    steps = FIRST_STEP * np.append(start, -start)
    chances, best = np.ones(len(steps)), start
    course = [(0.0, outcome.mean(best))]
    while time.process_time() - began < most_seconds:
        n = random.choice(len(steps), p=chances / chances.sum())
        trial = best.copy()
        trial.flat[n % best.size] = max(trial.flat[n % best.size] + steps[n], 0.0)
        trial = allowed(trial)
        better = not np.array_equal(trial, best) and (value := outcome.mean(trial)) < course[-1][1]
        steps[n], chances[n] = np.array([steps[n], chances[n]]) * (FACTOR if better else 1 / FACTOR)
        if better:
            best = trial
            course.append((time.process_time() - began, value))
    return course


def race(fit, device, most_seconds, seeds):
    outcome, limits, starts, whole = posed(fit, device)
    start, (_, searches) = starts[0], timed(lambda: search.best_split(outcome, limits, starts))
    ours, rows = by_gradients(outcome, limits, start), []
    baseline, best = outcome.mean(outcome.present), min(value for _, value in ours)
    for seed in range(seeds):
        theirs = without_gradients(outcome, limits, start, seed, most_seconds)
        # The rival is charged only up to the moment when it came within 0.01% of its own end.
        end = theirs[-1][1]
        when, level = next(row for row in theirs if row[1] - end <= 1e-4 * (baseline - end))
        matched = next((seconds for seconds, value in ours if value <= level), np.inf)
        rows.append(
            {
                "seed": seed, "rival_cpu": when, "our_cpu": matched, "times_sooner": when / matched,
                "rival_share_of_best": (baseline - level) / (baseline - best), "course": theirs,
            }
        )  # fmt: skip
        print({key: value for key, value in rows[-1].items() if key != "course"})
    size = {"variables": start.size, "draws": DRAWS, "baseline": baseline}
    return size | {"whole_call": whole, "all_searches": searches, "course": ours, "rivals": rows}


def figure_of(found):
    from hivjax.report.style import BLUE, GREY, panels, styled

    with styled():
        figure, (axes,) = panels(1, height=4)
        best = min(value for _, value in found["course"])
        for row, colour in [*((rival, GREY) for rival in found["rivals"]), (found, BLUE)]:
            seconds, values = np.transpose(row["course"])
            gap = (np.minimum.accumulate(values) - best) / (found["baseline"] - best)
            axes.loglog(seconds[1:], np.maximum(gap[1:], 1e-7), color=colour, linestyle="-")
        axes.set(xlabel="CPU seconds", ylabel="share of the best result still missed")
        axes.set_title("With gradients (blue) and without (grey)")
    return figure


def main():
    options = parser(__doc__)
    options.add_argument("--fit", type=Path, help="a saved fit; by default South Africa is fitted")
    options.add_argument("--seconds", type=float, default=20, help="for each run of the rival")
    options.add_argument("--seeds", type=int, default=3)
    given = options.parse_args()
    fit = hivjax.load(given.fit) if given.fit else hivjax.fit(hivjax.read_surveillance(), "ZAF")
    results = {"scenarios": scenarios(fit, given.device)}
    results["search"] = race(fit, given.device, given.seconds, given.seeds)
    record(given, "decisions", results, figure_of(results["search"]))


if __name__ == "__main__":
    main()
